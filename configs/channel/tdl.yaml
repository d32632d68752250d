_target_: torchlink.channels.TDL
profile: C
delay_spread_ns: 100
speed_kmh: 120
carrier_ghz: 28
min_lag: -6
max_lag: null
tolerance: 1e-6
doppler_hz: null  # in place of speed_kmh and carrier_ghz
fading: jakes  # or tones
round_delays: false
cfo_hz: null
