# @package _global_
defaults:
  - override /waveform: otfs

description: "Zero-padded OTFS over EVA at 500 km/h: MRC, LMMSE, one tap and EP"
# The step of 99 leaves a smoke run one point of each curve.
waveform: {size: 64, cp: 4, prefix: zero, blocks: 64, spacing_khz: 15}
channel: {profile: EVA, speed_kmh: 500, carrier_ghz: 4, fading: tones, round_delays: true}
snr_db: range(5,21,${by_budget:99,2.5,2.5})
stop:
  precision: ${by_budget:0.3,0.03,0.02}
  max_frames: ${by_budget:1,2048,100000}
reference: ${published:otfs_mrc}

curves:
  one_tap: {label: One tap, detector: one_tap}
  lmmse: {label: LMMSE, detector: lmmse}
  mrc: {label: MRC, detector: mrc}
  ep:
    label: EP
    detector: ep
    snr_db: range(5,16,${by_budget:99,2.5,2.5})
    stop: {max_frames: "${by_budget:1,256,20000}"}
  otsm_one_tap: {label: "One tap, OTSM", waveform: otsm, detector: one_tap, snr_db: [20]}

figures:
  ber:
    title: OTFS 64 × 64 with 4 zeros, QPSK, EVA at 500 km/h
