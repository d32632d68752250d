_target_: torchlink.mapping.Learned
start:
  _target_: torchlink.mapping.GramSchmidt
  seed: 0
