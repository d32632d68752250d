_target_: torchlink.channels.AWGN
cfo_hz: 0
