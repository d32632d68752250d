_target_: torchlink.waveforms.AFDM
size: 64
cp: 32
prefix: cyclic  # or zero, or frame
blocks: 16
spacing_khz: 120
alpha: ${doppler_bins:}  # the largest Doppler shift in spacings, rounded up; at least 1
c2: null
c1: null  # (2·alpha + 1)/(2·size)
