_target_: torchlink.mapping.PSK
order: 8
max_log: false
trainable: false
