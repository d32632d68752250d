# @package _global_
defaults:
  - override /mapper: im
  - override /channel: awgn
  - override /slm: phase

description: "SLM paper, Figs. 4 and 5: the PAPR of every scheme at sizes 256 and 1024"
task: papr
mapper: {n: 16, k: 4, order: 4}
waveform: {size: 256}
stop:
  max_frames: ${by_budget:2,8192,200000}
sweep:
  waveform.size: [256, 1024]

curves:
  plain:
    label: No SLM
    slm: none
    stop: &long  # the tail without SLM is flatter, and needs more blocks
      max_frames: ${by_budget:2,32768,1000000}
  slm: {label: SLM, slm: phase}
  permutation: {label: SLM with permutation, slm: permutation}
  blind: {label: "SLM, 8 phases", slm: {use: phase, phases: 8}, sweep: &small {waveform.size: [256]}}
  polar_15: &coded
    label: SLM, RM, P(15,128)
    mapper: {patterns: reed_muller}
    slm: phase
    code: {use: polar, k: 15, n: 128}
    sweep: *small
  polar_127: {<<: *coded, label: "SLM, RM, P(127,128)", code: {use: polar, k: 127, n: 128}}
  polar_500:
    <<: *coded
    label: SLM, RM, P(500,512)
    code: {use: polar, k: 500, n: 512}
    sweep: &large {waveform.size: [1024]}
  polar_511: {<<: *coded, label: "SLM, RM, P(511,512)", code: {use: polar, k: 511, n: 512}, sweep: *large}
  polar_15_plain: {<<: *coded, label: "No SLM, RM, P(15,128)", slm: none}
  plain_1x: {label: No SLM, slm: none, oversampling: 1, stop: *long}
  slm_1x: {label: SLM, slm: phase, oversampling: 1}

figures:
  papr:
    panels: waveform.size
    groups:
      4× oversampling: [plain, slm, permutation, blind, polar_15, polar_127, polar_500, polar_511]
      No oversampling: [plain_1x, slm_1x]
  constant_codewords:
    title: A low-rate code without SLM, size 256
    where: {waveform.size: 256}
    curves: [plain, polar_15_plain, polar_15]
