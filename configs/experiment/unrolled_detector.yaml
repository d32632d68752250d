# @package _global_
defaults:
  - override /waveform: whtdm
  - override /detector: unrolled

description: Train unrolled CD-MAMP; compare it with LMMSE, OAMP, EP and the matched-filter bound
task: train
# These detectors work block by block. One block a frame gives the same BER from more channels.
waveform: {blocks: 1}
snr_db: range(10,31,${by_budget:10,5,5})
stop:
  precision: ${by_budget:0.3,0.07,0.03}
  max_frames: ${by_budget:16,16384,4000000}
train:
  snr_db: [16, 24]
  steps: ${by_budget:4,1200,10000}
  frames: ${by_budget:16,256,1024}
  validation_frames: ${by_budget:16,8192,65536}
  learning_rate: 0.03
  clip_norm: 0.002

curves:
  cd_mamp: {label: "CD-MAMP, 50 iterations", detector: cd_mamp}
  lmmse: {label: LMMSE, detector: lmmse}
  oamp: {label: OAMP, detector: oamp}
  ep: {label: EP, detector: ep, stop.max_frames: "${by_budget:16,32768,4000000}"}
  mamp: {label: Memory AMP, detector: mamp}
  unrolled:
    label: Unrolled CD-MAMP
    detector: unrolled
    stop:
      precision: ${by_budget:0.3,0.04,0.02}
      max_frames: ${by_budget:16,262144,8000000}
  bound: {label: Matched-filter bound, detector: lmmse, theory: matched_filter}
  lmmse_speed: &speed
    label: LMMSE
    detector: lmmse
    snr_db: 20
    sweep: {channel.speed_kmh: [0, 250, 500]}
    stop: &short
      max_frames: ${by_budget:8,4096,1000000}
  ep_speed: {<<: *speed, label: EP, detector: ep}
  unrolled_speed: {<<: *speed, label: Unrolled CD-MAMP, detector: unrolled, weights_from: unrolled}
  lmmse_delay: &delay
    label: LMMSE
    detector: lmmse
    snr_db: 20
    sweep: {channel.delay_spread_ns: [30, 100, 300]}
    stop: *short
  ep_delay: {<<: *delay, label: EP, detector: ep}
  unrolled_delay: {<<: *delay, label: Unrolled CD-MAMP, detector: unrolled, weights_from: unrolled}
  lmmse_profile: &profile
    label: LMMSE
    detector: lmmse
    snr_db: 15
    sweep: {channel.profile: [A, B, D, E]}
    stop: *short
  ep_profile: {<<: *profile, label: EP, detector: ep}
  unrolled_profile: {<<: *profile, label: Unrolled CD-MAMP, detector: unrolled, weights_from: unrolled}

figures:
  ber:
    title: WHTDM, TDL-C, 120 km/h
    curves: [cd_mamp, lmmse, oamp, ep, mamp, unrolled, bound]
  time:
    x: ms_per_frame
    panels: snr_db
    where: {snr_db: [20, 30]}
    curves: [cd_mamp, lmmse, oamp, ep, mamp, unrolled]
  speed:
    title: Trained at 120 km/h; SNR 20 dB
    x: channel.speed_kmh
    curves: [lmmse_speed, ep_speed, unrolled_speed]
  delay_spread:
    title: Trained at 100 ns; SNR 20 dB
    x: channel.delay_spread_ns
    curves: [lmmse_delay, ep_delay, unrolled_delay]
  profile:
    title: Trained on TDL-C; SNR 15 dB
    x: channel.profile
    curves: [lmmse_profile, ep_profile, unrolled_profile]
