_target_: torchlink.mapping.Dispersion
trials: 16
snr_db: 5
samples: 256
seed: 0
