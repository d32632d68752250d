_target_: torchlink.receivers.LMMSEEstimator
index_rule: auto
