_target_: torchlink.waveforms.RRC
roll_off: 0.22
span: 16
