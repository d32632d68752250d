_target_: torchlink.receivers.PhaseTracker
linewidth_hz: ${oc.select:frontend.phase_noise_hz,null}  # null stands for 100
passes: 4
