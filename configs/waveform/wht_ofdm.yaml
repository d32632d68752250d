_target_: torchlink.waveforms.WHTOFDM
size: 64
cp: 32
prefix: cyclic  # or zero, or frame
blocks: 16
spacing_khz: 120
wht: after
guard: 0
