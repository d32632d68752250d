_target_: torchlink.channels.load_channel
path: null
speed_kmh: null  # 120 for a delay profile; measured taps stand still
carrier_ghz: 28
variable: null
normalise: true
min_lag: -6
max_lag: null
doppler_hz: null  # in place of speed_kmh and carrier_ghz
fading: jakes  # or tones
round_delays: false
cfo_hz: null
