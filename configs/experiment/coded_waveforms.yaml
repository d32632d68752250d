# @package _global_
defaults:
  - override /code: ldpc

description: Four waveforms with LDPC at rates 1/2 and 5/6, turbo EP and estimated CSI
# The step of 99 leaves a smoke run one point of each curve.
code: {schedule: layered, bit_interleaver: true}
snr_db: range(0,11,${by_budget:99,2,2})
stop:
  max_frames: ${by_budget:2,2048,100000}

curves:
  ofdm: {label: OFDM, waveform: ofdm}
  whtdm: {label: WHTDM, waveform: whtdm}
  otfs: {label: OTFS, waveform: otfs}
  afdm: {label: AFDM, waveform: afdm}
  half_lmmse: &half
    label: LMMSE
    channel.speed_kmh: 500
    interleave: true
    sweep:
      waveform: ${by_budget:[ofdm,otfs],[ofdm,whtdm,otfs,afdm],[ofdm,whtdm,otfs,afdm]}
    ebn0_db: range(3,9,${by_budget:99,1,1})
    # The same frames for every receiver, so that the gains are sharper than the intervals.
    stop:
      precision: 0
      max_frames: ${by_budget:1,256,32768}
  half_turbo: &half_turbo
    <<: *half
    label: Turbo EP
    detector: &ep {use: ep, iterations: 5}  # one solve in each pass
    turbo: 4
  half_estimated:
    <<: *half_turbo
    label: Turbo EP, estimated CSI
    pilots: scattered
    code: {k: 896, n: 1792}
  high_lmmse: &high
    <<: *half
    code: {k: 1707}
    ebn0_db: range(4.5,13,${by_budget:99,1.5,1.5})
  high_turbo: &high_turbo {<<: *high, label: Turbo EP, detector: *ep, turbo: 4}
  high_estimated:
    <<: *high_turbo
    label: Turbo EP, estimated CSI
    pilots: scattered
    code: {k: 1493, n: 1792}

figures:
  bler:
    title: QPSK, rate 1/2, one codeword a frame, TDL-C at 120 km/h, LMMSE
    y: bler
    curves: [ofdm, whtdm, otfs, afdm]
  estimated:
    title: QPSK, TDL-C at 500 km/h, scattered pilots, turbo EP
    y: bler
    groups: {Rate 1/2: [half_estimated], Rate 5/6: [high_estimated]}
  half:
    title: Rate 1/2, 500 km/h
    y: bler
    panels: waveform
    curves: [half_lmmse, half_turbo, half_estimated]
    gain: {at: 0.1}
  high:
    title: Rate 5/6, 500 km/h
    y: bler
    panels: waveform
    curves: [high_lmmse, high_turbo, high_estimated]
    gain: {at: 0.1}
