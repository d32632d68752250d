# @package _global_
defaults:
  - override /waveform: ifdm

description: Memory AMP against OAMP and LMMSE on IFDM of size 1,024
# The step of 99 leaves a smoke run one point of each curve.
waveform: {size: 1024, cp: 128, blocks: 1}
snr_db: range(2,15,${by_budget:99,1.5,1.5})
# The same frames for every detector, so that their ratios are sharper than their intervals.
stop:
  precision: 0
  max_frames: ${by_budget:1,96,4096}

curves:
  lmmse: {label: LMMSE}
  oamp: {label: OAMP, detector: oamp, snr_db: "range(2,15,${by_budget:99,3,3})"}
  mamp: {label: Memory AMP, detector: mamp}
  cd_mamp: {label: CD-MAMP, detector: cd_mamp}
