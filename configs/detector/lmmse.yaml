_target_: torchlink.receivers.LMMSE
solver: auto
