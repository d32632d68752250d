_target_: torchlink.receivers.OneTap
criterion: mmse
