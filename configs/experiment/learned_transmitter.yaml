# @package _global_
defaults:
  - override /mapper: apsk
  - override /waveform: dfts_ofdm
  - override /pulse: rrc
  - override /channel: awgn
  - override /receiver: centroids
  - override /detector: one_tap
  - override /frontend: radio

description: A learned transmitter against tuned classical ones, at an ACLR of 30 dB
# The step of 99 leaves a smoke run one point of each curve.
task: train
seed: 31
waveform: {size: 1024, cp: 0, blocks: 1}
# Training may add to the back-off that the limit needs, so each curve finds its best one.
frontend: {aclr_db: 30, trainable_backoff: true}
snr_db: range(15.7,17.9,${by_budget:99,0.7,0.7})
# The same frames for every curve, so that the gains are paired.
stop:
  precision: 0
  max_frames: ${by_budget:1,512,1024}
# The classical curves tune their few parameters on the same loss as the learned ones.
train:
  loss: {cross_entropy: 0, saturation_snr: 1}
  snr_db: [17, 17]
  steps: ${by_budget:1,120,120}
  frames: 4
  learning_rate: 0.03
  optimiser: {_target_: torch.optim.Adam, betas: [0.9, 0.99]}
  validations: 1
  validation_frames: 4

curves:
  learned: &learned
    label: Points, filters, network
    mapper: {rings: [5, 11], trainable: true}
    frontend: &all {predistorter: neural, transmit_taps: 17, receive_taps: 17}
    train: &seeds
      seeds: ${by_budget:1,1,3}
      steps: ${by_budget:1,1100,1100}
      learning_rate: 0.02
      validations: ${by_budget:1,4,4}
  points:
    <<: *learned
    label: Points
    frontend: {}
    train: &short {<<: *seeds, steps: "${by_budget:1,200,200}", validations: 1}
  filters:
    <<: *learned
    label: Points, filters
    frontend: {<<: *all, predistorter: null}
    train: *short
  network:
    <<: *learned
    label: Points, network
    frontend: {predistorter: neural}
    train: &medium {<<: *short, steps: "${by_budget:1,300,300}"}
  hybrid:
    <<: *learned
    label: Points, filters, successive
    frontend: {<<: *all, predistorter: successive}
    train: *medium

  qam_one_gain: {label: "16QAM, one gain", mapper: &qam {use: qam, order: 16}, receiver: model}
  qam: {label: 16QAM, mapper: *qam}
  apsk: {label: 16APSK, mapper: &dvb {trainable: rings}}
  clipped: {label: "16APSK, clip and filter", mapper: *dvb, frontend.predistorter: clip_and_filter}
  successive: {label: "16APSK, successive", mapper: *dvb, frontend.predistorter: successive}
  apsk_5_11: {label: 5+11, mapper: &five {rings: [5, 11], trainable: rings}}
  successive_5_11: {label: "5+11, successive", mapper: *five, frontend.predistorter: successive}
  # The loss does not model cancellation, so these ring ratios come from a search on other frames.
  cancelling: &cancelling
    label: 16APSK, cancellation
    mapper: {ring_ratio: 2.7}
    frontend: {trainable_backoff: false}
    receiver: {use: cancelling, iterations: 6}
    snr_db: range(16.4,17.2,${by_budget:99,0.7,0.7})
  cancelling_5_11:
    <<: *cancelling
    label: 5+11, cancellation
    mapper: {rings: [5, 11], ring_ratio: 2.4}

  ideal: {label: 16APSK, mapper: *dvb, frontend.amplifier: limiter}
  ideal_successive:
    label: 16APSK, successive
    mapper: *dvb
    frontend: {amplifier: limiter, predistorter: successive}
  ideal_cancelling:
    <<: *cancelling
    frontend: {amplifier: limiter, trainable_backoff: false}
  ideal_learned:
    <<: *learned
    frontend: {<<: *all, amplifier: limiter}
    train: {<<: *short, steps: "${by_budget:1,300,300}"}

figures:
  ber:
    x: saturation_snr_db
    gain: {at: 1e-3}
    groups:
      Classical:
        [cancelling_5_11, successive_5_11, apsk_5_11, cancelling, successive, clipped, apsk, qam,
         qam_one_gain]
      Learned: [cancelling_5_11, points, filters, network, hybrid, learned]
      Ideal predistortion: [ideal_cancelling, ideal, ideal_successive, ideal_learned]
