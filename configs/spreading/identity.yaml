_target_: torchlink.mapping.Identity
