_target_: torchlink.waveforms.PilotCodes
spacing: 4
offset: null
values: ones
