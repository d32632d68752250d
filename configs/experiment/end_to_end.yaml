# @package _global_
defaults:
  - override /waveform: whtdm
  - override /pilots: scattered

description: Train pilots, estimator and detector together, under a right and a flat prior
task: train
seed: 1
channel: {speed_kmh: 500}
ebn0_db: [11, 14, 17]
stop:
  precision: 0
  max_frames: ${by_budget:1,384,32768}
train:
  fine_tune: true
  ebn0_db: [9, 16]
  steps: ${by_budget:1,150,4000}
  frames: ${by_budget:1,8,32}
  validations: ${by_budget:1,4,10}
  validation_frames: ${by_budget:1,64,1024}
  learning_rate: 0.02
  clip_norm: 0.003

curves:
  model: &model {label: Iterative estimator and EP, csi: iterative, detector: ep}
  trained: &trained
    label: Trained end to end
    pilots.trainable: true
    csi: unrolled
    detector: {use: unrolled, weights: pretrained}
  flat_model: {<<: *model, csi: {use: iterative, prior: flat}}
  flat_trained: {<<: *trained, csi: {use: unrolled, prior: flat}}

figures:
  ber:
    title: WHTDM, QPSK, TDL-C, 500 km/h, scattered pilots
    gain: {at: 1e-3}
    groups:
      The channel's own prior: [model, trained]
      A flat prior: [flat_model, flat_trained]
