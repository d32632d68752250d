_target_: torchlink.receivers.UnrolledEP
layers: 8
tolerance: 0.03
weights: null  # or pretrained
