# @package _global_
defaults:
  - override /waveform: afdm
  - override /channel: rayleigh
  - override /detector: ep

description: The BER slopes of OFDM, WHTDM, OTFS and AFDM with EP, at rates too low to count
# Every frame has the same sample rate.
waveform: {size: 16, cp: 3, blocks: 1, spacing_khz: 15}
channel: {taps: 4}
method: splitting
snr_db: ${by_budget:[0,6],[0,6,12,18,24,30],[0,6,12,18,24,30,36]}
stop:
  precision: ${by_budget:0.3,0.3,0.15}
  max_frames: ${by_budget:16,1200000,20000000}
  floor: ${by_budget:1,1,1e-6}

curves:
  ofdm: {label: OFDM, waveform: ofdm}
  whtdm: {label: WHTDM, waveform: whtdm}
  otfs:
    label: OTFS
    # With few delays, one faded carrier can cause an error, and the slope is 1.
    waveform: {use: otfs, size: 24, blocks: 2, spacing_khz: 10}
    snr_db: ${by_budget:[0,6],[0,6,12,18,24],[0,6,12,18,24,30,36]}
  afdm: {label: AFDM}
  bound: {label: Matched-filter bound, theory: matched_filter}

figures:
  ber:
    title: QPSK, four equal Rayleigh taps, EP
    slope: true
