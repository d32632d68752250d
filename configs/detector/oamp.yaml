_target_: torchlink.receivers.OAMP
iterations: 10
damping: 0.7
