# @package _global_
defaults:
  - override /waveform: whtdm
  - override /detector: unrolled_ep

description: What the pretrained detector owes to its training, and what to its fall-back
# The step of 99 leaves a smoke run one point of each curve.
seed: 3
waveform: {blocks: 1}
mapper: {order: 64}
channel: {speed_kmh: 500}
snr_db: range(30,46,${by_budget:99,5,5})
stop:
  precision: 0
  max_frames: ${by_budget:1,4096,262144}

curves:
  ep: {label: Dense EP, detector: {use: ep, solver: dense}}
  pretrained: {label: Pretrained, detector: {weights: pretrained}}
  untrained: {label: "Untrained, with the fall-back", detector: {adaptive: true}}
  layers: {label: "Pretrained, without the fall-back", detector: {weights: pretrained, fallback: false}}
  untrained_layers: {label: "Untrained, without the fall-back", detector: {adaptive: true, fallback: false}}
  released: {label: Weights of release 0.2, detector: {weights: pretrained_0_2}}

figures:
  ber:
    title: WHTDM, 64QAM, TDL-C, 500 km/h
    gain: {at: 1e-3, over: ep}
