_target_: torchlink.waveforms.GridPilots
blocks: null
symbols: null
comb: null
mask: null
energy: null  # that of the symbols which the pilots take
seed: 0
trainable: false
