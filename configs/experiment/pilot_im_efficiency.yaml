# @package _global_
defaults:
  - override /channel: awgn
  - override /detector: one_tap
  - override /pilots: comb

description: "Pilot-code IM paper, Table III and Fig. 6: spectral efficiency"
task: efficiency
waveform: {blocks: 1}
sweep:
  mapper.order: [2, 4, 8, 16]
  waveform.size: [64, 128, 256, 512, 1024]

curves:
  plain: {label: Plain pilots, pilots: comb}
  opc: {label: OPC-IM, pilots: opc}
  sopc: {label: SOPC-IM, pilots: sopc}

figures:
  efficiency: {x: waveform.size, panels: mapper.order}
