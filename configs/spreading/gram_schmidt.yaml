_target_: torchlink.mapping.GramSchmidt
seed: 0
