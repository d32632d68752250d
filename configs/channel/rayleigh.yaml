_target_: torchlink.channels.Rayleigh
taps: 1
cfo_hz: null
