_target_: torchlink.mapping.QAM
order: 4
max_log: false
trainable: false
