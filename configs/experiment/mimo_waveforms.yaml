# @package _global_
defaults:
  - override /detector: ep

description: Four waveforms with 2 × 2 antennas at 120 km/h, with true and with estimated CSI
# The step of 99 leaves a smoke run one point of each curve.
tx_antennas: 2
rx_antennas: 2
# Faster than matrices. It is the same for all curves, and costs a few bit errors.
detector: {solver: iterative}
sweep:
  waveform: ${by_budget:[ofdm,otfs],[ofdm,whtdm,otfs,afdm],[ofdm,whtdm,otfs,afdm]}
ebn0_db: range(2,15,${by_budget:99,2,2})
# The same frames for every curve, so that the gaps are sharper than the intervals.
stop:
  precision: 0
  max_frames: ${by_budget:1,160,16384}

curves:
  true_csi: {label: True CSI}
  estimated: {label: Estimated CSI, pilots: {use: scattered, energy: 0.15}}

figures:
  ber:
    title: 2 × 2, QPSK, TDL-C at 120 km/h, EP
    groups: {True CSI: [true_csi], Estimated CSI: [estimated]}
  gap:
    panels: waveform
    gain: {at: 1e-2}
  nmse:
    y: nmse_db
    curves: [estimated]
