_target_: torchlink.waveforms.WOLA
ramp: 8
