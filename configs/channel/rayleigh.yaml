_target_: torchlink.channels.Rayleigh
taps: 1
