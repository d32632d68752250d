_target_: torchlink.waveforms.SuperimposedPilots
energy: 0.1
seed: 0
trainable: false
