# @package _global_
defaults:
  - override /mapper: im
  - override /channel: awgn
  - override /detector: one_tap

description: "WHT-OFDM-IM paper, Figs. 5 and 6: BER, SER and constellations; multipath"
mapper: {n: 16, k: 12, order: 64}
waveform: {size: 16, cp: 2}
snr_db: [5, 10, 15, 18, 20, 22, 24]
stop:
  max_frames: ${by_budget:8,32768,1000000}

curves:
  plain: {label: OFDM-IM, sweep: &active {mapper.k: [8, 12, 14]}}
  wht: {label: WHT-OFDM-IM, waveform: wht_ofdm, sweep: *active}
  plain_multipath: &multipath
    label: OFDM-IM
    channel: {use: rayleigh, taps: 3}
    snr_db: [15, 20, 25, 30, 35, 40]
  wht_zf: {<<: *multipath, label: "WHT after the IFFT, ZF", waveform: wht_ofdm, detector: {criterion: zf}}
  wht_mmse: {<<: *multipath, label: "WHT after the IFFT, MMSE", waveform: wht_ofdm}
  wht_before_mmse:
    <<: *multipath
    label: WHT before the IFFT, MMSE
    waveform: {use: wht_ofdm, wht: before}
  small: &small
    label: ML, simulated
    mapper: {n: 4, k: 2, order: 2, patterns: [[0, 1], [1, 2], [2, 3], [0, 3]]}
    waveform: {size: 64, cp: 63, blocks: 1}
    channel: {use: rayleigh, taps: 64}
    ebn0_db: [0, 5, 10, 15, 20, 25, 30]
    stop:
      max_frames: ${by_budget:8,262144,10000000}
  small_bound: {<<: *small, label: Union bound, theory: union_bound}
  plain_symbols: {label: OFDM-IM, snr_db: [20, 25]}
  wht_symbols: {label: WHT-OFDM-IM, waveform: wht_ofdm, snr_db: [20, 25]}

figures:
  ber: {y: [ber, ser], panels: mapper.k, curves: [plain, wht]}
  multipath:
    title: Three Rayleigh taps, 12 of 16 carriers, 64QAM
    curves: [plain_multipath, wht_zf, wht_mmse, wht_before_mmse]
  union_bound:
    title: Independent Rayleigh carriers, 2 of 4, BPSK
    curves: [small, small_bound]
  constellations:
    data: constellation
    panels: snr_db
    groups: {OFDM-IM: [plain_symbols], WHT-OFDM-IM: [wht_symbols]}
