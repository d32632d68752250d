_target_: torchlink.mapping.Hadamard
