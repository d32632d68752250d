_target_: torchlink.waveforms.Pilots
spacing: 4
offset: null
values: ones
