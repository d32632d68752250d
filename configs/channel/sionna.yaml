_target_: torchlink.interop.sionna_channel
model: cdl
profile: C
delay_spread_ns: 100
speed_kmh: 120
carrier_ghz: 28
min_lag: -6
max_lag: null
