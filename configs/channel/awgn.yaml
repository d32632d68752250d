_target_: torchlink.channels.AWGN
