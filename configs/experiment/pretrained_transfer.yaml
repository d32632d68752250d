# @package _global_
description: The pretrained detector on a size, a channel, a mapper and antennas that it never saw
# The step of 99 leaves a smoke run one point of each curve.
seed: 1
waveform: {blocks: 1}
channel: {speed_kmh: 250}
stop:
  precision: 0
  max_frames: ${by_budget:1,1024,131072}

curves:
  size_ep: &size
    # At this size solver=auto would form no matrices, and make a fifth more errors.
    <<: &ep {label: EP, detector: {use: ep, solver: dense}}
    waveform: {use: afdm, size: 256, cp: 64}
    mapper.order: 16
    snr_db: range(19,26,${by_budget:99,3,3})
    stop: &fewer
      max_frames: ${by_budget:1,256,32768}
  size:
    <<: [&pretrained {label: Pretrained, detector: {use: unrolled, weights: pretrained}}, *size]
  size_lmmse:
    <<: [&lmmse {label: LMMSE, detector: lmmse}, *size]
    snr_db: range(19,29,${by_budget:99,3,3})
  paths_ep: &paths
    <<: *ep
    waveform: afdm
    channel: {use: paths, count: 4, max_delay: 6, max_doppler: 0.2}
    snr_db: range(8,18,${by_budget:99,3,3})
  paths: {<<: [*pretrained, *paths]}
  paths_lmmse: {<<: [*lmmse, *paths], snr_db: "range(8,24,${by_budget:99,3,3})"}
  index_ep: &index {<<: *ep, waveform: whtdm, mapper: im, snr_db: "range(9,19,${by_budget:99,3,3})"}
  index: {<<: [*pretrained, *index]}
  index_lmmse: {<<: [*lmmse, *index], snr_db: "range(9,22,${by_budget:99,3,3})"}
  antennas_ep: &antennas
    <<: *ep
    waveform: whtdm
    tx_antennas: 2
    rx_antennas: 2
    snr_db: range(10,20,${by_budget:99,3,3})
    stop: *fewer
  antennas: {<<: [*pretrained, *antennas]}
  antennas_lmmse: {<<: [*lmmse, *antennas], snr_db: "range(10,26,${by_budget:99,3,3})"}

figures:
  ber:
    gain: {at: 1e-3}
    groups:
      AFDM of size 256, 16QAM: [size_ep, size, size_lmmse]
      AFDM on four paths, QPSK: [paths_ep, paths, paths_lmmse]
      WHTDM, index modulation: [index_ep, index, index_lmmse]
      WHTDM, 2 × 2, QPSK: [antennas_ep, antennas, antennas_lmmse]
