_target_: torchlink.receivers.ML
