_target_: torchlink.receivers.NeuralReceiver
width: 16
depth: 4
stages: 2
weights: null
