_target_: torchlink.receivers.NoisyCSI
error_var: 0.05  # a share of the channel's power, or mmse
