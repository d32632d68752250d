# @package _global_
defaults:
  - override /waveform: flat
  - override /channel: rayleigh
  - override /detector: ml

description: Spatial modulation against multiplexing, at 4 bits per channel use with 4 receive antennas
rx_antennas: 4
tx_antennas: 4
# The step of 99 leaves a smoke run one point of each curve.
snr_db: range(0,15,${by_budget:99,2,2})
stop:
  precision: ${by_budget:0.3,0.06,0.03}
  max_frames: ${by_budget:16,500000,20000000}

curves:
  multiplexing: {label: "Multiplexing: 2 × QPSK", tx_antennas: 2}
  multiplexing_bpsk: {label: "Multiplexing: 4 × BPSK", mapper: {order: 2}}
  single: {label: "One antenna: 16QAM", tx_antennas: 1, mapper: {order: 16}}
  sm: {label: "SM: 1 of 4, QPSK", mapper: sm}
  gsm: {label: "Generalised SM: 2 of 4, BPSK", mapper: {use: sm, active: 2, order: 2}}
  ssk: {label: "Space shift keying: 1 of 16", tx_antennas: 16, mapper: {use: sm, order: 1}}
  sm_ep:
    label: "SM, EP as published"
    mapper: sm
    detector: {use: ep, schedule: published, iterations: 10}
  sm_lmmse:
    label: "SM, LMMSE"
    mapper: sm
    detector: lmmse
    snr_db: range(0,19,${by_budget:99,2,2})
  multiplexing_lmmse: {label: "Multiplexing: 2 × QPSK, LMMSE", tx_antennas: 2, detector: lmmse}
  sm_bound: {label: "SM, union bound", mapper: sm, theory: union_bound}

figures:
  ber:
    title: 4 bits a channel use, 4 receive antennas, flat Rayleigh fading
    groups:
      Schemes, with ML: [multiplexing, multiplexing_bpsk, single, sm, gsm, ssk]
      Detectors: [sm, sm_ep, sm_lmmse, multiplexing_lmmse, sm_bound]
    gain: {at: 1e-3, over: multiplexing}
