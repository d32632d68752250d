_target_: torchlink.receivers.MAMP
iterations: 30
damping_length: 3
