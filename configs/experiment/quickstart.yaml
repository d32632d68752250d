# @package _global_
description: Five waveforms over TDL-C at 120 km/h, all with LMMSE
snr_db: [0, 4, 8, 12, 16, 20]
stop:
  max_frames: ${by_budget:16,2048,200000}

curves:
  ofdm: {label: OFDM, waveform: ofdm}
  whtdm: {label: WHTDM, waveform: whtdm}
  otfs: {label: OTFS, waveform: otfs}
  otsm: {label: OTSM, waveform: otsm}
  afdm: {label: AFDM, waveform: afdm}
