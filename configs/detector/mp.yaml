_target_: torchlink.receivers.MP
iterations: 200
damping: 0.6
entries: 32
