_target_: torchlink.receivers.FrameCSI
source: mean
