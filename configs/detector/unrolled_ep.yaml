_target_: torchlink.receivers.UnrolledEP
layers: 8
tolerance: 0.03
adaptive: null  # as the weights say
fallback: true
weights: null  # or pretrained
