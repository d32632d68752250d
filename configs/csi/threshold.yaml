_target_: torchlink.receivers.ThresholdEstimator
threshold: 3
