# @package _global_
defaults:
  - override /mapper: im
  - override /channel: awgn
  - override /detector: one_tap

description: "SLM paper: error rates with Reed-Muller patterns, polar codes and blind SLM"
mapper: {n: 16, k: 4, order: 4, patterns: reed_muller}
waveform: {size: 256, cp: 255, blocks: 1}
ebn0_db: [0, 1, 2, 3, 4, 5]
stop:
  max_frames: ${by_budget:8,16384,1000000}

curves:
  combinadic: {label: Combinadic patterns, mapper: {patterns: combinadic}}
  reed_muller: {label: Reed-Muller patterns}
  reed_muller_rayleigh: &fading
    label: Reed-Muller patterns
    channel: {use: rayleigh, taps: 256}
    ebn0_db: [0, 5, 10, 15, 20, 25]
  combinadic_rayleigh: {<<: *fading, label: Combinadic patterns, mapper: {patterns: combinadic}}
  polar_15: {label: "P(15,128), SLM", slm: phase, code: {use: polar, k: 15, n: 128}}
  polar_64: {label: "P(64,128), SLM", slm: phase, code: {use: polar, k: 64, n: 128}}
  polar_127: {label: "P(127,128), SLM", slm: phase, code: {use: polar, k: 127, n: 128}}
  polar_64_blind:
    label: P(64,128), blind SLM
    slm: {use: phase, phases: 8, blind: true}
    code: {use: polar, k: 64, n: 128}
  polar_64_bpsk:
    label: P(64,128) alone, BPSK
    mapper: {use: qam, order: 2}
    code: {use: polar, k: 64, n: 128}

figures:
  patterns:
    groups:
      AWGN: [combinadic, reed_muller]
      Independent Rayleigh carriers: [combinadic_rayleigh, reed_muller_rayleigh]
  coded:
    title: Reed-Muller patterns and a polar code on the symbol bits, AWGN
    y: [ber, bler]
    curves: [polar_15, polar_64, polar_127, polar_64_blind, polar_64_bpsk]
