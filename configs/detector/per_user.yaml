_target_: torchlink.receivers.PerUser
criterion: mmse
