# @package _global_
description: The pretrained detector beside LMMSE and dense EP, on four waveforms and three QAM orders
# The step of 99 leaves a smoke run one point of each curve.
seed: 1
sweep:
  channel.speed_kmh: ${by_budget:[500],[120,500],[120,500]}
# But for OTFS, detectors work block by block, and one block a frame brings more channels.
waveform: {blocks: 1}
stop:
  precision: 0
  max_frames: ${by_budget:1,1024,131072}

# Each link's points end past a BER of 1e-3, which LMMSE reaches later.
curves:
  whtdm4_ep: &whtdm4
    <<: &ep {label: Dense EP, detector: {use: ep, solver: dense}}
    waveform: whtdm
    mapper.order: 4
    stop:
      max_frames: ${by_budget:1,2048,131072}
    snr_db: range(13,23,${by_budget:99,3,3})
  whtdm4:
    <<: [&pretrained {label: Pretrained, detector: {use: unrolled, weights: pretrained}}, *whtdm4]
  whtdm4_lmmse:
    <<: [&lmmse {label: LMMSE, detector: lmmse}, *whtdm4]
    snr_db: range(13,26,${by_budget:99,3,3})
  whtdm16_ep: &whtdm16 {<<: *whtdm4, mapper.order: 16, snr_db: "range(20,30,${by_budget:99,3,3})"}
  whtdm16: {<<: [*pretrained, *whtdm16]}
  whtdm16_lmmse: {<<: [*lmmse, *whtdm16], snr_db: "range(20,39,${by_budget:99,3,3})"}
  whtdm64_ep: &whtdm64 {<<: *whtdm4, mapper.order: 64, snr_db: "range(26,36,${by_budget:99,3,3})"}
  whtdm64: {<<: [*pretrained, *whtdm64]}
  whtdm64_lmmse: {<<: [*lmmse, *whtdm64], snr_db: "range(26,45,${by_budget:99,3,3})"}
  otfs4_ep: &otfs4
    <<: *ep
    waveform: {use: otfs, blocks: 16}
    stop:
      max_frames: ${by_budget:1,192,8192}
    snr_db: range(9,16,${by_budget:99,3,3})
  otfs4: {<<: [*pretrained, *otfs4]}
  otfs4_lmmse: {<<: [*lmmse, *otfs4], snr_db: "range(9,22,${by_budget:99,3,3})"}
  otfs16_ep: &otfs16 {<<: *otfs4, mapper.order: 16, snr_db: "range(16,23,${by_budget:99,3,3})"}
  otfs16: {<<: [*pretrained, *otfs16]}
  otfs16_lmmse: {<<: [*lmmse, *otfs16], snr_db: "range(16,32,${by_budget:99,3,3})"}
  otfs64_ep: &otfs64 {<<: *otfs4, mapper.order: 64, snr_db: "range(23,30,${by_budget:99,3,3})"}
  otfs64: {<<: [*pretrained, *otfs64]}
  otfs64_lmmse: {<<: [*lmmse, *otfs64], snr_db: "range(23,39,${by_budget:99,3,3})"}
  afdm4_ep: &afdm4 {<<: *ep, waveform: afdm, mapper.order: 4, snr_db: "range(10,20,${by_budget:99,3,3})"}
  afdm4: {<<: [*pretrained, *afdm4]}
  afdm4_lmmse: {<<: [*lmmse, *afdm4], snr_db: "range(10,26,${by_budget:99,3,3})"}
  afdm16_ep: &afdm16 {<<: *ep, waveform: afdm, mapper.order: 16, snr_db: "range(18,28,${by_budget:99,3,3})"}
  afdm16: {<<: [*pretrained, *afdm16]}
  afdm16_lmmse: {<<: [*lmmse, *afdm16], snr_db: "range(18,37,${by_budget:99,3,3})"}
  afdm64_ep: &afdm64 {<<: *ep, waveform: afdm, mapper.order: 64, snr_db: "range(26,36,${by_budget:99,3,3})"}
  afdm64: {<<: [*pretrained, *afdm64]}
  afdm64_lmmse: {<<: [*lmmse, *afdm64], snr_db: "range(26,45,${by_budget:99,3,3})"}
  ofdm4_ep: &ofdm4 {<<: *ep, waveform: ofdm, mapper.order: 4, snr_db: "range(17,30,${by_budget:99,4,4})"}
  ofdm4: {<<: [*pretrained, *ofdm4]}
  ofdm4_lmmse: {<<: [*lmmse, *ofdm4], snr_db: "range(17,34,${by_budget:99,4,4})"}
  ofdm16_ep: &ofdm16 {<<: *ep, waveform: ofdm, mapper.order: 16, snr_db: "range(23,36,${by_budget:99,4,4})"}
  ofdm16: {<<: [*pretrained, *ofdm16]}
  ofdm16_lmmse: {<<: [*lmmse, *ofdm16], snr_db: "range(23,44,${by_budget:99,4,4})"}
  ofdm64_ep: &ofdm64 {<<: *ep, waveform: ofdm, mapper.order: 64, snr_db: "range(29,42,${by_budget:99,4,4})"}
  ofdm64: {<<: [*pretrained, *ofdm64]}
  ofdm64_lmmse: {<<: [*lmmse, *ofdm64], snr_db: "range(29,46,${by_budget:99,4,4})"}

figures:
  ber:
    title: TDL-C, true CSI
    gain: {at: 1e-3}
    groups:
      WHTDM, QPSK: [whtdm4_ep, whtdm4, whtdm4_lmmse]
      WHTDM, 16QAM: [whtdm16_ep, whtdm16, whtdm16_lmmse]
      WHTDM, 64QAM: [whtdm64_ep, whtdm64, whtdm64_lmmse]
      OTFS, QPSK: [otfs4_ep, otfs4, otfs4_lmmse]
      OTFS, 16QAM: [otfs16_ep, otfs16, otfs16_lmmse]
      OTFS, 64QAM: [otfs64_ep, otfs64, otfs64_lmmse]
      AFDM, QPSK: [afdm4_ep, afdm4, afdm4_lmmse]
      AFDM, 16QAM: [afdm16_ep, afdm16, afdm16_lmmse]
      AFDM, 64QAM: [afdm64_ep, afdm64, afdm64_lmmse]
      OFDM, QPSK: [ofdm4_ep, ofdm4, ofdm4_lmmse]
      OFDM, 16QAM: [ofdm16_ep, ofdm16, ofdm16_lmmse]
      OFDM, 64QAM: [ofdm64_ep, ofdm64, ofdm64_lmmse]
