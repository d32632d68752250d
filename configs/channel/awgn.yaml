_target_: torchlink.channels.AWGN
cfo_hz: null
