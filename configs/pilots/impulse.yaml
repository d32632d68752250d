_target_: torchlink.waveforms.ImpulsePilots
guard: 7
energy: null  # what the guard has saved
