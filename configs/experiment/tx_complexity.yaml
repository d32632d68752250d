# @package _global_
description: "WHTDM paper, Table I and Fig. 4: the transmitters' real operations"
task: complexity

curves:
  whtdm: {label: WHTDM, waveform: whtdm}
  ofdm: {label: OFDM, waveform: ofdm}
  otfs_paper: {label: "OTFS, three FFT stages (paper)", waveform: {use: otfs, form: isfft}}
  otfs: {label: "OTFS, Zak form", waveform: otfs}
  otsm: {label: OTSM, waveform: otsm}
  afdm: {label: AFDM, waveform: afdm}
