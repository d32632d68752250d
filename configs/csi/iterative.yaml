_target_: torchlink.receivers.IterativeEstimator
iterations: 4
extra_iterations: 12  # at most, for frames that have not settled
prior: channel
phase_noise_hz: 0
max_delay_ns: null
max_doppler_hz: null
timing_slack: null  # in samples; by default 1 with a pulse, and 0 without
tolerance: 1e-4
