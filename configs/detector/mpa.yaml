_target_: torchlink.receivers.MPA
iterations: null  # exact on a junction tree, if that is small; a number iterates on the loops
cancellations: 4  # of inter-carrier interference, on a channel that moves
