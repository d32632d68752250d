# @package _global_
defaults:
  - override /mapper: im
  - override /pulse: rrc
  - override /channel: awgn
  - override /frontend: radio

description: "What three papers' lower PAPR gains in link budget, at an equal ACLR"
# The step of 99 leaves a smoke run one point of each curve.
stop:
  precision: 0
  max_frames: ${by_budget:1,256,16384}
# A limit of 30 dB also allows 35, which serves 64QAM better.
sweep:
  frontend.aclr_db: ${by_budget:[30],[30,35,45],[30,35,45]}

curves:
  ofdm_im: &wht_paper
    label: OFDM-IM
    mapper: {n: 16, k: 12, order: 64}
    waveform: {size: 16, cp: 2, blocks: 64}
    snr_db: range(17,27,${by_budget:99,1,1})
  wht:
    <<: *wht_paper
    label: WHT-OFDM-IM
    waveform: {use: wht_ofdm, size: 16, cp: 2, blocks: 64}
  no_slm: &slm_paper
    label: No SLM
    mapper: {n: 16, k: 4, order: 4}
    waveform: {size: 256, blocks: 4}
    snr_db: range(1,8,${by_budget:99,1,1})
  slm: {<<: *slm_paper, label: SLM, slm: phase}
  permutation: {<<: *slm_paper, label: SLM with permutation, slm: permutation}
  haar: &wavelet_paper
    label: Haar, SPIM
    mapper: {use: spim, n: 16, k: 2, order: 64, rule: two_stage}
    waveform: {use: sc_fdma, cp: 16}
    snr_db: range(8,17,${by_budget:99,1,1})
  subcarrier:
    <<: *wavelet_paper
    label: Haar, IM on the carriers
    spreading: identity
    waveform: {use: sc_fdma, cp: 16, precode: false}
  fft:
    <<: *wavelet_paper
    label: FFT, SPIM
    waveform: {use: sc_fdma, cp: 16, transform: dft}

figures:
  ber:
    x: saturation_snr_db
    panels: frontend.aclr_db
    groups:
      WHT spreading: [ofdm_im, wht]
      Selected mapping: [no_slm, slm, permutation]
      Wavelet SC-FDMA: [subcarrier, haar, fft]
    gain: {at: 1e-2}
