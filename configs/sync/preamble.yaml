# Each frame gets an unknown start and frequency offset, and a preamble to find them by.
_target_: torchlink.sync.Preamble
length: 128
prefix: 32
max_delay: 48
max_offset_hz: null  # 2.5 carrier spacings
retime: true
seed: 0
