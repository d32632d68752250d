# @package _global_
defaults:
  - override /pulse: rrc
  - override /pilots: scattered

description: What oscillators, IQ imbalance and synchronisation cost five waveforms, with remedies
sweep:
  waveform: ${by_budget:[ofdm],[ofdm,dfts_ofdm,whtdm,otfs,afdm],[ofdm,dfts_ofdm,whtdm,otfs,afdm]}
# The same frames for every curve, so that the losses are sharper than the intervals.
stop:
  precision: 0
  max_frames: ${by_budget:1,128,16384}
mapper: {order: 16}
# The step of 99 leaves a smoke run one point of each curve.
snr_db: range(19,29,${by_budget:99,4.5,1.5})

curves:
  ideal: {label: No impairment}
  wiener: &wiener
    label: Wiener, 100 Hz
    frontend: {use: radio, phase_noise_hz: 100}
  tracked: {<<: *wiener, label: "Wiener, tracker", tracker: phase}
  in_prior: {<<: *wiener, label: "Wiener, in the prior", csi: {use: iterative, phase_noise_hz: 100}}
  pole_zero:
    label: TR 38.803
    frontend: {use: radio, phase_noise_model: tr38803}
  iq:
    label: IQ, 1 dB and 5°
    frontend: &imbalance {use: radio, iq_gain_db: 1, iq_phase_deg: 5}
  iq_corrected:
    label: IQ, corrected
    frontend: {<<: *imbalance, iq_correction: true}
  clock:
    label: Clock, 200 ppm
    frontend: {use: radio, clock_ppm: 200}

  perfect: &qpsk
    label: Perfect
    mapper: {order: 4}
    snr_db: range(11,20,${by_budget:99,4,1})
  preamble: {<<: *qpsk, label: Preamble, sync: preamble}

figures:
  oscillators:
    title: 16QAM, TDL-C at 120 km/h, estimated CSI
    curves: [ideal, wiener, tracked, in_prior, pole_zero, iq, iq_corrected, clock]
    panels: waveform
    gain: {at: 1e-2}
  synchronisation:
    title: QPSK, TDL-C at 120 km/h, estimated CSI
    curves: [perfect, preamble]
    panels: waveform
    gain: {at: 1e-2}
