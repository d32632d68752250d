# @package _global_
defaults:
  - override /detector: ep

description: Six waveforms with scattered pilots and an estimated channel, beside true CSI
# The step of 99 leaves a smoke run one point of each curve.
sweep:
  channel.speed_kmh: [120, 500]
# The same frames for every curve, so that the gaps are sharper than the intervals.
stop:
  precision: 0
  max_frames: ${by_budget:1,208,32768}

curves:
  ofdm: &ofdm
    label: OFDM
    waveform: ofdm
    pilots: scattered
    ebn0_db: range(3,28,${by_budget:99,3,3})
    stop.max_frames: ${by_budget:1,208,65536}
  whtdm: &whtdm
    label: WHTDM
    waveform: whtdm
    pilots: scattered
    ebn0_db: &wide range(3,19,${by_budget:99,3,3})
  afdm: &afdm {label: AFDM, waveform: afdm, pilots: scattered, ebn0_db: *wide}
  ifdm: &ifdm {label: IFDM, waveform: ifdm, pilots: scattered, ebn0_db: *wide}
  otfs: &otfs
    label: OTFS
    waveform: otfs
    pilots: scattered
    ebn0_db: range(3,13,${by_budget:99,2.25,2.25})
  otsm: &otsm {<<: *otfs, label: OTSM, waveform: otsm}
  ofdm_true:
    <<: [&known {label: True CSI, pilots: none}, *ofdm]
    ebn0_db: range(12,28,${by_budget:99,3,3})
  whtdm_true: {<<: [*known, *whtdm], ebn0_db: &later "range(6,19,${by_budget:99,3,3})"}
  afdm_true: {<<: [*known, *afdm], ebn0_db: *later}
  ifdm_true: {<<: [*known, *ifdm], ebn0_db: *later}
  otfs_true: {<<: [*known, *otfs], ebn0_db: &last "range(5.25,13,${by_budget:99,2.25,2.25})"}
  otsm_true: {<<: [*known, *otsm], ebn0_db: *last}

figures:
  ber:
    title: Estimated CSI at 500 km/h (QPSK, TDL-C, EP)
    curves: &estimated [ofdm, whtdm, afdm, ifdm, otsm, otfs]
    where: {channel.speed_kmh: 500}
  speeds:
    title: Estimated CSI (QPSK, TDL-C, EP)
    curves: *estimated
    panels: channel.speed_kmh
  nmse:
    curves: *estimated
    y: nmse_db
    panels: channel.speed_kmh
  gap_120:
    title: 120 km/h
    where: {channel.speed_kmh: 120}
    gain: {at: 1e-2}
    groups: &pairs
      OFDM: [ofdm_true, ofdm]
      WHTDM: [whtdm_true, whtdm]
      OTFS: [otfs_true, otfs]
      OTSM: [otsm_true, otsm]
      AFDM: [afdm_true, afdm]
      IFDM: [ifdm_true, ifdm]
  gap_500:
    title: 500 km/h
    where: {channel.speed_kmh: 500}
    gain: {at: 1e-2}
    groups: *pairs
