# @package _global_
defaults:
  - override /mapper: im
  - override /channel: carriers
  - override /detector: ml
  - override /csi: noisy

description: OFDM-IM with ML on independent Rayleigh carriers, with true and noisy CSI
mapper: {n: 4, k: 1, order: 4}
waveform: {size: 64, cp: 0, blocks: 1}
# The odd points are those of IMToolkit's stored curve.
snr_db: [0, 3.98, 10, 13.98, 20, 23.98, 30]
stop:
  precision: ${by_budget:0.3,0.02,0.01}
  max_frames: ${by_budget:16,1000000,100000000}
reference: ${published:im_noisy_csi}

curves:
  true_csi: {label: True CSI, csi: fresh}
  fixed: {label: ε = 0.05, csi: {error_var: 0.05}}
  mmse: {label: "MMSE, ε = σ²/(1 + σ²)", csi: {error_var: mmse}}

figures:
  ber:
    title: OFDM-IM (4, 1), QPSK, independent Rayleigh carriers, ML
