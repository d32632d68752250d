# @package _global_
defaults:
  - override /code: ldpc

description: Block error rates of four waveforms with the 5G LDPC code (needs Sionna)
snr_db: [0, 2, 4, 6, 8, 10]
stop:
  max_frames: ${by_budget:2,2048,100000}

curves:
  ofdm: {label: OFDM, waveform: ofdm}
  whtdm: {label: WHTDM, waveform: whtdm}
  otfs: {label: OTFS, waveform: otfs}
  afdm: {label: AFDM, waveform: afdm}

figures:
  bler:
    title: QPSK, rate 1/2, one codeword a frame, TDL-C at 120 km/h, LMMSE
    y: bler
