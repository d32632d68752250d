# @package _global_
defaults:
  - override /waveform: flat
  - override /channel: rayleigh

description: Train EP with learned messages on 8 × 8 MIMO; compare it with EP and K-best
# The step of 99 leaves a smoke run one point of each curve.
task: train
seed: 1
tx_antennas: 8
rx_antennas: 8
mapper: {order: 16}
snr_db: range(18,25,${by_budget:99,2,2})
stop:
  precision: 0
  max_frames: ${by_budget:1,16384,32768}
train:
  snr_db: [15, 23]
  steps: ${by_budget:1,600,1200}
  frames: ${by_budget:2,256,256}
  validations: ${by_budget:1,4,4}
  validation_frames: ${by_budget:2,4096,4096}
  seeds: ${by_budget:1,1,3}
  learning_rate: 0.008
  clip_norm: 0.05
  optimiser: {_target_: torch.optim.Adam, betas: [0.9, 0.99]}

curves:
  annealed: {label: Annealed EP, detector: {use: ep, iterations: 10}}
  published: {label: Published EP, detector: {use: ep, iterations: 10, schedule: published}}
  longer: {label: "Annealed EP, 30 iterations", detector: {use: ep, iterations: 30}}
  graph: {label: Graph EP, detector: {use: graph_ep, iterations: "${by_budget:2,10,10}"}}
  kbest: {label: K-best, detector: kbest}

figures:
  ser:
    title: 8 × 8, 16QAM, flat Rayleigh fading
    y: ser
    gain: {at: 1e-2}
  against_kbest:
    title: 8 × 8, 16QAM, flat Rayleigh fading
    y: ser
    curves: [kbest, graph]
    gain: {at: 1e-2}
