# @package _global_
defaults:
  - override /mapper: im
  - override /channel: awgn

description: "WHT-OFDM-IM paper, Table III and Fig. 4: PAPR with and without the WHT"
task: papr
mapper: {n: 16, k: 12, order: 64}
waveform: {size: 16, cp: 2}
stop:
  max_frames: ${by_budget:16,32768,1000000}
sweep:
  mapper.k: [8, 10, 12, 14]

curves:
  plain_paper: {label: OFDM-IM, oversampling: 1, include_prefix: true}
  wht_paper: {label: WHT-OFDM-IM, waveform: wht_ofdm, oversampling: 1, include_prefix: true}
  plain: {label: OFDM-IM}
  wht: {label: WHT-OFDM-IM, waveform: wht_ofdm}
  plain_22:
    label: OFDM-IM
    mapper: {n: 22}
    waveform: {size: 32, guard: 10}
    sweep: &of_22 {mapper.k: [12, 16, 20]}
  wht_22:
    label: WHT before the IFFT
    mapper: {n: 22}
    waveform: {use: wht_ofdm, size: 32, guard: 10, wht: before}
    sweep: *of_22

figures:
  papr:
    panels: mapper.k
    where: {mapper.k: [8, 12, 14]}
    groups:
      "Paper's set-up: no oversampling, with the prefix": [plain_paper, wht_paper]
      4× oversampling: [plain, wht]
  mean_papr:
    x: mapper.k
    y: mean_papr_db
    where: {ccdf: 0.1}
    groups:
      16 carriers, no oversampling: [plain_paper, wht_paper]
      16 carriers, 4×: [plain, wht]
      22 of 32 carriers, 4×: [plain_22, wht_22]
