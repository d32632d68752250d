_target_: torchlink.mapping.Unbiased
rotate: false
