# @package _global_
# Its weights.pt is torchlink/pretrained/unrolled_ep.pt.
defaults:
  - override /waveform: whtdm
  - override /detector: unrolled_ep

description: Train the detector weights that ship, on a mix of waveforms, orders and channels
task: train
# Short frames bring more channels for the same work.
waveform: {blocks: 1}
mapper: {order: 64}
channel: {speed_kmh: 500}
snr_db: [20, 25, 30, 35, 40, 45]
stop:
  precision: 0
  max_frames: ${by_budget:4,4096,262144}
train:
  steps: ${by_budget:2,1600,16000}
  frames: ${by_budget:2,128,512}
  validations: ${by_budget:1,5,10}
  validation_frames: ${by_budget:2,512,4096}
  learning_rate: 0.02
  clip_norm: 0.003
  snr_db: [24, 38]
  vary:
    speed_kmh: [0, 120, 250, 400, 500, 500]
    delay_spread_ns: {low: 30, high: 250}
    profile: [A, B, C]
  mix:
    - {waveform: ofdm, train: {snr_db: [26, 42]}}
    - {waveform: &otfs {use: otfs, blocks: 16}, train: {snr_db: [19, 29], frames: &few "${by_budget:1,10,32}"}}
    - {waveform: afdm, mapper.order: 16, train: {snr_db: [14, 28]}}
    - {mapper.order: 4, train: {snr_db: [6, 22]}}
    - {waveform: ofdm, mapper.order: 16, train: {snr_db: [12, 34]}}
    - {waveform: *otfs, mapper.order: 4, train: {snr_db: [3, 14], frames: *few}}
    - {waveform: afdm}

curves:
  trained: {label: Unrolled EP}
  lmmse: {label: LMMSE, detector: lmmse}

figures:
  ber:
    title: WHTDM, 64QAM, TDL-C, 500 km/h
