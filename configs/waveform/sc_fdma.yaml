_target_: torchlink.waveforms.SCFDMA
size: 64
cp: 32
prefix: cyclic  # or zero, or frame
blocks: 16
spacing_khz: 120
users: 2
transform: dwt
wavelet: haar
levels: null
allocation: interleaved
precode: true
