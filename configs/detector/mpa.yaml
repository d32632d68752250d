_target_: torchlink.receivers.MPA
iterations: null  # exact on a junction tree, if that is small; a number iterates on the loops
