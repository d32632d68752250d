_target_: torchlink.waveforms.ScatteredPilots
spacing: 8
shift: 3
energy: 0.1
seed: 0
trainable: false
