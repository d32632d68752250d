_target_: torchlink.waveforms.OFDM
size: 64
cp: 32
prefix: cyclic  # or zero, or frame
blocks: 16
spacing_khz: 120
guard: 0
