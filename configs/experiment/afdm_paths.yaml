# @package _global_
defaults:
  - override /waveform: afdm
  - override /channel: paths

description: AFDM, OCDM and OFDM over three paths with integer Doppler shifts
# The step of 99 leaves a smoke run one point of each curve.
waveform: {size: 64, cp: 2, blocks: 1, spacing_khz: 15}
channel: {delays: [0, 1, 2], max_doppler: 2, round_doppler: true}
snr_db: range(5,21,${by_budget:99,2.5,2.5})
stop:
  precision: ${by_budget:0.3,0.04,0.02}
  max_frames: ${by_budget:4,16384,1000000}
reference: ${published:afdm_paths}

curves:
  ofdm: {label: "OFDM, LMMSE", waveform: ofdm}
  ocdm: {label: "OCDM, LMMSE", waveform: ocdm}
  lmmse: {label: "AFDM, LMMSE"}
  mp: {label: "AFDM, MP", detector: mp}
  ep: {label: "AFDM, EP", detector: ep}

figures:
  ber:
    title: 64 QPSK symbols, three equal paths, shifts of up to 2 spacings
