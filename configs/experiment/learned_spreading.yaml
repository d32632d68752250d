# @package _global_
defaults:
  - override /mapper: smim
  - override /channel: awgn

description: Learned against Gram-Schmidt spreading for SMIM in AWGN
# The step of 99 leaves a smoke run one point of each curve.
task: train
mapper: {n: 4, order: 4, num_matrices: 16}
ebn0_db: range(5,16,${by_budget:99,1,1})
stop:
  precision: ${by_budget:0.3,0.04,0.02}
  max_frames: ${by_budget:2,16384,1000000}
train:
  loss: {cross_entropy: 0, union_bound: 1}
  ebn0_db: [10, 10]
  steps: ${by_budget:2,3000,30000}
  frames: 1
  learning_rate: 0.07
  validation_frames: ${by_budget:1,32,64}
pick:
  ebn0_db: 14
  draws: ${by_budget:2,100,100}
  frames: 1

curves:
  dispersion: {label: Random dispersion, spreading: {use: dispersion, snr_db: 12}}
  gram_schmidt: {label: "Gram-Schmidt, median of 100", pick: {rank: median}}
  gram_schmidt_best: {label: "Gram-Schmidt, best of 100", pick: {rank: best}}
  learned: {label: Learned, spreading: learned, ebn0_db: "range(5,14,${by_budget:99,1,1})"}

figures:
  ber:
    title: SMIM, 4 QPSK symbols, 16 matrices, AWGN
    gain: {at: 1e-4, over: gram_schmidt}
