_target_: torchlink.channels.Paths
delays: null  # in samples; or count and max_delay, to draw them for each frame
count: null
max_delay: null
powers_db: null  # equal
dopplers: null  # or max_doppler and doppler_law, to draw them for each frame
max_doppler: null
doppler_law: jakes
doppler_unit: spacing
round_doppler: false
min_lag: -6
max_lag: null
tolerance: 1e-6
cfo_hz: null
