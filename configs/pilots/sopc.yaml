_target_: torchlink.waveforms.PilotCodes
spacing: 4
offset: null
subblock: 16
values: ones
