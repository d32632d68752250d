# @package _global_
defaults:
  - override /pilots: scattered
  - override /frontend: radio

description: The neural receiver against the classical receiver, with several impairments at once
# The step of 99 leaves a smoke run one point of each curve.
task: train
seed: 1
mapper: {order: 16}
frontend:
  amplifier: polynomial
  backoff_db: 6
  phase_noise_hz: 100
  iq_gain_db: 1
  iq_phase_deg: 5
  iq_correction: true
snr_db: range(18,31,${by_budget:99,4,4})
stop:
  precision: 0
  max_frames: ${by_budget:1,64,128}
train:
  snr_db: [18, 30]
  steps: ${by_budget:1,1500,1500}
  frames: ${by_budget:2,4,4}
  validations: ${by_budget:1,3,3}
  validation_frames: ${by_budget:2,48,48}
  seeds: ${by_budget:1,1,3}
  learning_rate: 0.01
  clip_norm: 0.05

curves:
  classical:
    label: Classical, all remedies
    # The prior knows the longest delay alone, and takes twice the true Doppler shift.
    csi: &flat {use: iterative, prior: flat, max_doppler_hz: 6200}
    receiver: {use: cancelling, amplifier: fitted, iterations: "${by_budget:1,5,5}"}
    tracker: {use: phase, passes: "${by_budget:1,2,2}"}
    detector: {use: ep, iterations: 4}
  corrected: {label: "Classical, IQ correction", csi: *flat}
  plain: {label: "Classical, no remedy", csi: *flat, frontend.iq_correction: false}
  neural_corrected: {label: "Neural, IQ correction", receiver: neural}
  neural: {label: "Neural, no remedy", receiver: neural, frontend.iq_correction: false, train.seeds: 1}
  ideal: {label: No impairment and the true prior, frontend: none, csi: iterative, detector: ep}

figures:
  ber:
    title: OFDM, 16QAM, TDL-C, 120 km/h
    gain: {at: 2e-2}
