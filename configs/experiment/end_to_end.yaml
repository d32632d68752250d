# @package _global_
defaults:
  - override /waveform: whtdm
  - override /pilots: scattered

description: Train pilots, estimator and detector together, under a right and a wrong prior
# The step of 99 leaves a smoke run one point of each curve.
task: train
seed: 2
ebn0_db: range(8,21,${by_budget:99,2,2})
stop:
  precision: 0
  max_frames: ${by_budget:1,512,32768}
train:
  fine_tune: true
  ebn0_db: [13, 19]
  steps: ${by_budget:1,120,4000}
  frames: ${by_budget:1,8,32}
  validations: ${by_budget:1,3,10}
  validation_frames: ${by_budget:1,32,1024}
  learning_rate: 0.015
  clip_norm: 0.003

curves:
  model: &model {label: Iterative estimator and EP, csi: iterative, detector: ep}
  trained: &trained
    label: Trained end to end
    pilots.trainable: true
    csi: unrolled
    detector: {use: unrolled, weights: pretrained_0_2}
  # Flat in delay, and twice as wide in Doppler as the channel.
  flat_model: {<<: *model, csi: &flat {use: iterative, prior: flat, max_doppler_hz: 6200}}
  flat_trained: {<<: *trained, csi: {<<: *flat, use: unrolled}}

figures:
  ber:
    title: WHTDM, QPSK, TDL-C, 120 km/h, scattered pilots
    gain: {at: 1e-3}
    groups:
      The channel's own prior: [model, trained]
      A flat prior, too wide: [flat_model, flat_trained]
