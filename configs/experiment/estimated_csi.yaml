# @package _global_
defaults:
  - override /detector: ep

description: Waveforms with an estimated channel, at equal span and in short blocks
sweep:
  channel.speed_kmh: [120, 500]
# The same frames for every curve, so that the gaps are sharper than the intervals.
stop:
  precision: 0
  max_frames: ${by_budget:1,208,32768}

# Every frame has 1,024 symbols at the same sample rate, and so lasts about as long.
# The step of 99 leaves a smoke run one point of each curve.
curves:
  # A symbol spans the whole frame, either across 16 blocks or in one long block.
  otfs: &otfs
    label: OTFS
    waveform: otfs
    pilots: scattered
    ebn0_db: &steep range(5.25,13,${by_budget:99,2.25,2.25})
  otsm: &otsm {<<: *otfs, label: OTSM, waveform: otsm}
  afdm_long: &afdm_long
    label: AFDM, long
    waveform: {use: afdm, <<: &long {size: 1024, blocks: 1, spacing_khz: 7.5}}
    pilots: scattered
    ebn0_db: *steep
    sweep: {channel.speed_kmh: [500]}
  whtdm_long: {<<: *afdm_long, label: "WHTDM, long", waveform: {use: whtdm, <<: *long}}
  ifdm_long: {<<: *afdm_long, label: "IFDM, long", waveform: {use: ifdm, <<: *long}}

  # A symbol spans one block of 64 samples.
  ofdm: &ofdm
    label: OFDM
    waveform: ofdm
    pilots: scattered
    ebn0_db: range(6,28,${by_budget:99,3,3})
    stop.max_frames: ${by_budget:1,208,65536}
  whtdm: &whtdm
    label: WHTDM
    waveform: whtdm
    pilots: scattered
    ebn0_db: range(6,19,${by_budget:99,3,3})
  afdm: &afdm {<<: *whtdm, label: AFDM, waveform: afdm}
  ifdm: &ifdm {<<: *whtdm, label: IFDM, waveform: ifdm}

  ofdm_true:
    <<: [&known {label: True CSI, pilots: none}, *ofdm]
    ebn0_db: range(12,28,${by_budget:99,3,3})
  whtdm_true: {<<: [*known, *whtdm]}
  afdm_true: {<<: [*known, *afdm]}
  ifdm_true: {<<: [*known, *ifdm]}
  otfs_true: {<<: [*known, *otfs]}
  otsm_true: {<<: [*known, *otsm]}
  afdm_long_true: {<<: [*known, *afdm_long]}

figures:
  ber:
    title: Estimated CSI at 500 km/h (QPSK, TDL-C, EP)
    where: {channel.speed_kmh: 500}
    groups:
      A symbol spans 1,024 samples: [whtdm_long, afdm_long, ifdm_long, otsm, otfs]
      A symbol spans 64 samples: [whtdm, afdm, ifdm, ofdm]
  speeds:
    title: Estimated CSI in 16 blocks of 64 samples (QPSK, TDL-C, EP)
    curves: [ofdm, whtdm, afdm, ifdm, otsm, otfs]
    panels: channel.speed_kmh
  nmse:
    curves: [ofdm, whtdm, afdm, ifdm, otsm, otfs, afdm_long]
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
    groups:
      <<: *pairs
      AFDM, long: [afdm_long_true, afdm_long]
