"""The small linear maps whose product leads from the data symbols to the received bins.

    data symbols     [..., blocks, data]
    Placement        [..., blocks, layers * symbols]
    Unstack          [..., layers, blocks, symbols]
    UserShares       [..., users, layers, blocks, symbols]
    ToBins           [..., users, layers, blocks, size]
    EqualPower       [..., users, layers, blocks, size]
    Precoding        [..., users, tx, blocks, size]
    ChannelMap       [..., rx, blocks, size]
    Unstack.H        [..., blocks, rx * size]

Each line gives the shape behind a map. Between the two ends every axis is always there, even if
its length is 1. Without a precoder, each layer is an antenna. With one, a receiver gets the product
of `Precoding` and the channel as its channel, and takes each layer for an antenna.
"""

__all__: list[str] = []
