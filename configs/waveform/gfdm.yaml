_target_: torchlink.waveforms.GFDM
size: 64  # subcarriers × subsymbols
cp: 32
prefix: cyclic  # or zero, or frame
blocks: 16
spacing_khz: 120
subsymbols: 4
prototype: rc  # or rrc
roll_off: 0.5
half_bin: null  # by default only where the matrix would be singular without it
guard: 0
