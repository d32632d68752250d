# @package _global_
defaults:
  - override /waveform: whtdm
  - override /detector: cd_mamp

description: "WHTDM paper, Sec. III-C: how fast CD-MAMP converges with and without memory"
snr_db: [10, 20, 30]
sweep:
  detector.iterations:
    ${by_budget:[2],[1,2,3,4,5,6,7,8,9,10,14,20,30,50,100],[1,2,3,4,5,6,7,8,9,10,14,20,30,50,100]}
# The same frames for every point, so that the curves differ by the detector alone.
stop:
  precision: 0
  max_frames: ${by_budget:1,576,32768}

curves:
  plain: {label: No memory, detector.memory: false}
  memory: {label: Memory}
  band: {label: "No memory, band of 8", detector: {memory: false, bandwidth: 8}}
  band_memory: {label: "Memory, band of 8", detector.bandwidth: 8}

figures:
  ber:
    title: WHTDM, QPSK, TDL-C at 120 km/h, CD-MAMP
    x: detector.iterations
    panels: snr_db
