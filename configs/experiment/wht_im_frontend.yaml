# @package _global_
defaults:
  - override /mapper: im
  - override /waveform: wht_ofdm
  - override /channel: awgn
  - override /detector: one_tap
  - override /frontend: nonlinear

description: "WHT-OFDM-IM paper, Fig. 3: converter bits, clipping and the amplifier"
mapper: {n: 16, k: 12, order: 64}
waveform: {size: 16, cp: 2}
snr_db: 24
stop:
  max_frames: ${by_budget:8,65536,1000000}

curves:
  converters:
    label: DAC and ADC
    frontend:
      adc_bits: ${.dac_bits}
    sweep: {frontend.dac_bits: [5, 6, 7, 8, 9, 10, 11, 12, 14]}
  envelope: {label: Envelope, sweep: &levels {frontend.clip_db: [4, 5, 6, 7, 8, 9, 10, 11, 12]}}
  iq: {label: I and Q apart, frontend: {clip: iq}, sweep: *levels}
  amplifier:
    label: Rapp
    frontend: {oversampling: 4}
    sweep: {frontend.backoff_db: [6, 9, 12, 15, 18]}
  regrowth:
    label: Rapp
    waveform: {size: 256}
    frontend: {oversampling: 4}
    sweep: {frontend.backoff_db: [3, 6, 9, 12]}

figures:
  bits: {x: frontend.dac_bits, curves: [converters], title: SNR 24 dB}
  clipping: {x: frontend.clip_db, curves: [envelope, iq], title: SNR 24 dB}
  backoff: {x: frontend.backoff_db, curves: [amplifier], title: SNR 24 dB}
  spectrum: {data: spectrum, curves: [regrowth]}
