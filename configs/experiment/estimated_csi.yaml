# @package _global_
defaults:
  - override /detector: ep

description: Six waveforms with scattered pilots and an estimated channel, beside true CSI
sweep:
  channel.speed_kmh: [120, 500]
# The same frames for every curve, so that the gaps are sharper than the intervals.
stop:
  precision: 0
  max_frames: ${by_budget:1,384,32768}

curves:
  ofdm_true: &ofdm
    label: True CSI
    waveform: ofdm
    ebn0_db: [9, 12, 15, 18, 21, 24, 27, 30]
    stop.max_frames: ${by_budget:1,640,65536}
  ofdm: {<<: *ofdm, label: OFDM, pilots: scattered}
  whtdm_true: &whtdm {label: True CSI, waveform: whtdm, ebn0_db: [9, 12, 15, 18]}
  whtdm: {<<: *whtdm, label: WHTDM, pilots: scattered}
  otfs_true: &otfs {label: True CSI, waveform: otfs, ebn0_db: [4.5, 7, 9.5, 12]}
  otfs: {<<: *otfs, label: OTFS, pilots: scattered}
  otsm_true: &otsm {<<: *otfs, waveform: otsm}
  otsm: {<<: *otsm, label: OTSM, pilots: scattered}
  afdm_true: &afdm {label: True CSI, waveform: afdm, ebn0_db: [7, 9.5, 12, 15]}
  afdm: {<<: *afdm, label: AFDM, pilots: scattered}
  ifdm_true: &ifdm {<<: *afdm, waveform: ifdm}
  ifdm: {<<: *ifdm, label: IFDM, pilots: scattered}

figures:
  ber:
    title: QPSK, TDL-C, EP; the channel is estimated with the model as the prior
    curves: &estimated [ofdm, whtdm, otfs, otsm, afdm, ifdm]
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
