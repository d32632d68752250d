_target_: torchlink.receivers.LSEstimator
interpolation: linear  # or nearest, lmmse
