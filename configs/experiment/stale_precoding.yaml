# @package _global_
defaults:
  - override /precoder: eigen
  - override /detector: one_tap

description: How beamforming from four antennas loses its gain as its CSI ages, up to 500 km/h
tx_antennas: 4
waveform: {blocks: 2, cp: 24}
channel: {carrier_ghz: 3.5}
snr_db: 6
sweep:
  channel.speed_kmh: ${by_budget:[500],[0,30,60,90,120,160,200,240,300,375,440,500],[0,30,60,90,120,160,200,240,300,375,440,500]}
# The same frames for every curve, so that the gaps are sharper than the intervals.
stop:
  precision: 0
  max_frames: ${by_budget:4,4096,65536}

curves:
  fresh: {label: No delay}
  short: {label: Delay of 0.125 ms, precoder: {delay_s: 1.25e-4}}
  long: {label: Delay of 0.5 ms, precoder: {delay_s: 5e-4}}
  band: {label: "0.5 ms, one beam for the band", precoder: {delay_s: 5e-4, per_carrier: false}}
  estimated:
    label: "0.5 ms, estimated at the receiver"
    precoder: {delay_s: 5e-4}
    pilots: comb
  fixed: {label: A fixed beam, precoder: matrix}

figures:
  ber:
    title: 4 × 1, QPSK on OFDM, TDL-C at 3.5 GHz, SNR 6 dB
    x: channel.speed_kmh
