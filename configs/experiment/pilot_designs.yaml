# @package _global_
defaults:
  - override /detector: ep

description: Scattered, superimposed, impulse, Walsh-comb and DMRS pilots, and their estimators
# The step of 99 leaves a smoke run one point of each curve.
channel: {speed_kmh: 500}
stop:
  precision: 0
  max_frames: ${by_budget:1,320,32768}

curves:
  otfs_true: &otfs {label: True CSI, waveform: otfs, ebn0_db: "range(2,13,${by_budget:99,2.5,2.5})"}
  otfs_scattered: {<<: *otfs, label: Scattered, pilots: scattered}
  otfs_superimposed:
    {<<: *otfs, label: Superimposed, pilots: superimposed, csi: {use: iterative, iterations: 6}}
  otfs_threshold:
    <<: *otfs
    label: Impulse, threshold
    pilots: impulse
    csi: threshold
    ebn0_db: range(2,20.5,${by_budget:99,2.5,2.5})
  otfs_bayesian:
    {<<: *otfs, label: "Impulse, Bayesian", pilots: impulse, csi: {use: iterative, iterations: 0}}
  otfs_iterated: {<<: *otfs, label: "Impulse, iterated", pilots: impulse}
  whtdm_true: &whtdm {label: True CSI, waveform: whtdm, ebn0_db: "range(6,19,${by_budget:99,3,3})"}
  whtdm_scattered: {<<: *whtdm, label: Scattered, pilots: scattered}
  whtdm_flat:
    <<: *whtdm
    label: Scattered, flat prior
    pilots: {use: scattered, energy: 0.15}
    csi: {use: iterative, prior: flat, iterations: 8}
  whtdm_comb:
    <<: *whtdm
    label: Walsh comb, pilots alone
    pilots: {use: grid, comb: 8}
    csi: {use: iterative, iterations: 0}
  whtdm_iterated: {<<: *whtdm, label: "Walsh comb, iterated", pilots: {use: grid, comb: 8}}
  ofdm_true: &ofdm
    label: True CSI
    waveform: {use: ofdm, blocks: 14}
    channel.speed_kmh: 120
    ebn0_db: range(5,26,${by_budget:99,2.5,2.5})
  ofdm_scattered: {<<: *ofdm, label: Scattered, pilots: scattered}
  ofdm_dmrs: {<<: *ofdm, label: DMRS on 2 of 14 blocks, pilots: {use: grid, blocks: [2, 11]}}
  ofdm_comb: {<<: *ofdm, label: "Comb, each block alone", pilots: comb}

figures:
  ber:
    title: QPSK, TDL-C, EP
    gain: {at: 1e-2}
    groups: &groups
      OTFS, 500 km/h:
        [otfs_true, otfs_scattered, otfs_superimposed, otfs_threshold, otfs_bayesian, otfs_iterated]
      WHTDM, 500 km/h: [whtdm_true, whtdm_scattered, whtdm_flat, whtdm_comb, whtdm_iterated]
      OFDM, 120 km/h: [ofdm_true, ofdm_scattered, ofdm_dmrs, ofdm_comb]
  nmse:
    y: nmse_db
    groups: *groups
  delay_doppler:
    title: One OTFS frame at 500 km/h, at each curve's highest Eb/N0
    data: delay_doppler
    curves: [otfs_scattered, otfs_threshold]
