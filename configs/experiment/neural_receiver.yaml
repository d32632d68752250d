# @package _global_
description: Train the neural OFDM receiver; compare it with three estimators and true CSI
# The step of 99 leaves a smoke run one point of each curve.
task: train
seed: 1
snr_db: range(0,26,${by_budget:99,5,5})
stop:
  precision: 0
  max_frames: ${by_budget:1,1024,32768}
train:
  snr_db: [8, 26]
  steps: ${by_budget:2,1500,15000}
  frames: ${by_budget:2,4,16}
  validations: ${by_budget:1,10,10}
  validation_frames: ${by_budget:2,64,512}
  learning_rate: 0.01
  clip_norm: 0.05

curves:
  neural: {label: Neural receiver, pilots: &comb {use: comb, values: qpsk}, receiver: neural}
  spline: {label: LS and spline, pilots: *comb, csi: spline, detector: one_tap}
  lmmse: {label: LMMSE estimation, pilots: *comb, csi: lmmse, detector: one_tap}
  iterative: {label: Iterative estimation, pilots: *comb, csi: iterative, detector: one_tap}
  true_csi: {label: True CSI, pilots: *comb, csi: fresh, detector: one_tap}
  array_neural:
    <<: &array
      waveform: {guard: 8}
      pilots: {use: grid, blocks: [2, 7, 13]}
      mapper.order: 16
      rx_antennas: 2
    label: Neural receiver
    receiver: neural
  array_iterative: {<<: *array, label: Iterative estimation, csi: iterative, detector: one_tap}
  array_true_csi: {<<: *array, label: True CSI, csi: fresh, detector: one_tap}

figures:
  ber:
    title: OFDM, TDL-C, 120 km/h
    groups:
      QPSK, comb pilots: [neural, spline, lmmse, iterative, true_csi]
      16QAM, pilot blocks, two antennas: [array_neural, array_iterative, array_true_csi]
