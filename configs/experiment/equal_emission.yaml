# @package _global_
defaults:
  - override /pulse: rrc
  - override /pilots: scattered
  - override /frontend: radio

description: Five waveforms behind an amplifier, each at the back-off that gives an ACLR of 30 dB
# The step of 99 leaves a smoke run one point of each curve.
frontend: {aclr_db: 30}
snr_db: range(10,21,${by_budget:99,2,2})
# The same frames for every curve, so that the gaps are sharper than the intervals.
stop:
  precision: 0
  max_frames: ${by_budget:1,256,16384}

curves:
  sc: {label: Single carrier, waveform: dfts_ofdm}
  otfs: {label: OTFS, waveform: otfs}
  afdm: {label: AFDM, waveform: afdm}
  whtdm: {label: WHTDM, waveform: whtdm}
  ofdm: {label: OFDM, waveform: ofdm}
  sc_linear: &linear {label: Single carrier, waveform: dfts_ofdm, frontend: none}
  otfs_linear: {<<: *linear, label: OTFS, waveform: otfs}
  afdm_linear: {<<: *linear, label: AFDM, waveform: afdm}
  whtdm_linear: {<<: *linear, label: WHTDM, waveform: whtdm}
  ofdm_linear: {<<: *linear, label: OFDM, waveform: ofdm}

figures:
  ber:
    title: QPSK, TDL-C at 120 km/h, behind the amplifier
    x: saturation_snr_db
    curves: [sc, otfs, afdm, whtdm, ofdm]
    gain: {at: 1e-2}
  linear:
    title: QPSK, TDL-C at 120 km/h, no amplifier
    curves: [sc_linear, otfs_linear, afdm_linear, whtdm_linear, ofdm_linear]
    gain: {at: 1e-2}
  spectrum:
    data: spectrum
    groups: {Behind the amplifier: [sc, ofdm], No amplifier: [sc_linear, ofdm_linear]}
