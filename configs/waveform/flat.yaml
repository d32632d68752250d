_target_: torchlink.waveforms.Flat
blocks: 1  # the vectors that see one draw of the channel
spacing_khz: 120  # the symbol rate
