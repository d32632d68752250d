_target_: torchlink.receivers.FreshCSI
