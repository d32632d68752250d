_target_: torchlink.receivers.KBest
k: 16
