_target_: torchlink.receivers.LMMSE
