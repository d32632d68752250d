_target_: torchlink.receivers.GraphEP
iterations: 10
width: 32
weights: null
