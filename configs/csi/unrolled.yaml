_target_: torchlink.receivers.UnrolledEstimator
iterations: 4
prior: channel
max_delay_ns: null
max_doppler_hz: null
tolerance: 1e-4
weights: null
