_target_: torchlink.channels.load_channel
path: null
speed_kmh: null  # 120 for a delay profile; measured taps stand still
carrier_ghz: 28
variable: null
normalise: true  # the whole set of responses; or each, or false
min_lag: -6
max_lag: null
doppler_hz: null  # in place of speed_kmh and carrier_ghz
fading: jakes  # or tones; none for a ray tracer's fixed paths
round_delays: false
cfo_hz: null
remove_delay: false  # move the first arrival to 0
# What a table does not say itself:
columns: null  # such as [tap, delay_ns, power_db]
delay_unit: null  # ns, us, s; or 100ns for normalised delays
power_unit: null  # db, linear or amplitude
select: null  # one of several profiles
line_of_sight: null
# What an array does not say itself:
axes: null  # such as [taps, responses]; also rx, tx, time, paths, frequency, re_im
domain: null  # time, frequency or frequency_centred
sample_rate_hz: null  # the link's
time_step_s: null  # seconds, block or sample
