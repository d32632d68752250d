# @package _global_
# Its weights.pt is torchlink/pretrained/unrolled_ep.pt.
defaults:
  - override /waveform: whtdm
  - override /detector: unrolled_ep

description: Train the packaged detector weights on a mix of waveforms, QAM orders and channels
task: train
# Short frames bring more channels for the same work.
waveform: {blocks: 1}
# It goes on from the weights of release 0.2, which took 1,600 steps of the plain cross-entropy.
detector: {adaptive: true, weights: pretrained_0_2}
mapper: {order: 64}
channel: {speed_kmh: 500}
snr_db: [20, 25, 30, 35, 40, 45]
stop:
  precision: 0
  max_frames: ${by_budget:4,1024,65536}
train:
  fine_tune: true
  # The layers also learn from the blocks that EP will take over.
  link: {detector.fallback: false}
  # The plain cross-entropy keeps the LLRs of bad blocks calibrated.
  loss: {log_cross_entropy: 1, cross_entropy: 10}
  seeds: ${by_budget:1,1,3}
  steps: ${by_budget:2,560,560}
  frames: ${by_budget:2,128,128}
  validations: ${by_budget:1,2,2}
  validation_frames: ${by_budget:2,256,256}
  learning_rate: 0.012
  clip_norm: 0.003
  snr_db: [25, 37]
  vary:
    speed_kmh: [0, 120, 250, 400, 500, 500]
    delay_spread_ns: {low: 30, high: 250}
    profile: [A, B, C]
  mix:
    - {waveform: ofdm, train: {snr_db: [26, 44]}}
    - {waveform: &otfs {use: otfs, blocks: 16}, train: {snr_db: [19, 29], frames: &few "${by_budget:1,10,10}"}}
    - {waveform: afdm, mapper.order: 16, train: {snr_db: [14, 28]}}
    - {mapper.order: 4, train: {snr_db: [6, 22]}}
    - {waveform: ofdm, mapper.order: 16, train: {snr_db: [12, 34]}}
    - {waveform: *otfs, mapper.order: 4, train: {snr_db: [3, 14], frames: *few}}
    - {waveform: afdm}

curves:
  trained: {label: Pretrained}
  lmmse: {label: LMMSE, detector: lmmse}

figures:
  ber:
    title: WHTDM, 64QAM, TDL-C, 500 km/h
