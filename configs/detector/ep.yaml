_target_: torchlink.receivers.EP
iterations: 8
damping: 0.8
solver: auto
schedule: annealed
