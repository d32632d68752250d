# @package _global_
defaults:
  - override /mapper: spim
  - override /waveform: sc_fdma
  - override /channel: rayleigh

description: "Wavelet SC-FDMA paper, Fig. 9: the Haar transform against the FFT"
# The step of 99 leaves a smoke run one point of each curve.
mapper: {n: 16, k: 2, order: 64, rule: two_stage}
waveform: {cp: 16, blocks: 1}
channel: {taps: 6}
ebn0_db: range(10,41,${by_budget:99,5,5})
stop:
  max_frames: ${by_budget:4,65536,1000000}

curves:
  haar_paper: {label: Haar, shared_channel: true, detector: per_user}
  fft_paper: {label: FFT, waveform: {transform: dft}, shared_channel: true, detector: per_user}
  haar_shared: {label: Haar, shared_channel: true}
  fft_shared: {label: FFT, waveform: {transform: dft}, shared_channel: true}
  haar: {label: Haar}
  fft: {label: FFT, waveform: {transform: dft}}

figures:
  ber:
    groups:
      Shared channel, paper's MMSE: [fft_paper, haar_paper]
      Shared channel, LMMSE: [fft_shared, haar_shared]
      Own channels, joint LMMSE: [fft, haar]
    gain: {at: 1e-3}
