_target_: torchlink.mapping.SpatialModulation
active: 1
order: 4  # 1 is space shift keying
constellation: qam
patterns: combinadic
max_log: false
