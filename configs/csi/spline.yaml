_target_: torchlink.receivers.SplineEstimator
index_rule: auto
boundary: not-a-knot
