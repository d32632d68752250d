# @package _global_
defaults:
  - override /waveform: otfs
  - override /channel: paths

description: "OTFS with one prefix per frame over four paths: message passing, LMMSE and EP"
# The step of 99 leaves a smoke run one point of each curve.
waveform: {size: 8, cp: 3, prefix: frame, blocks: 8, spacing_khz: 15}
channel: {delays: [0, 1, 2, 3], dopplers: [0, 1, 2, 3], doppler_unit: bin}
snr_db: range(5,21,${by_budget:99,2.5,2.5})
stop:
  precision: ${by_budget:0.3,0.04,0.02}
  max_frames: ${by_budget:4,16384,1000000}
reference: ${published:otfs_message_passing}

curves:
  lmmse: {label: LMMSE, detector: lmmse}
  mp: {label: MP, detector: mp}
  ep: {label: EP, detector: ep}

figures:
  ber:
    title: OTFS 8 × 8 with one prefix, QPSK, four equal paths
