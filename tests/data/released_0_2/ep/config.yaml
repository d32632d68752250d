description: null
task: ber
budget: quick
seed: 0
output_dir: ep
snr_db:
- 14
ebn0_db: null
stop:
  precision: 0
  max_frames: 16
tx_antennas: 1
rx_antennas: 1
tx_correlation: 0
rx_correlation: 0
shared_channel: false
code_index_bits: false
charge_prefix: false
turbo: 0
interleave: null
weights: null
oversampling: 4
include_prefix: false
sweep: {}
only: null
label: null
theory: null
overlay: []
figures: {}
reference: null
reference_columns: null
runs: []
train:
  loss:
    cross_entropy: 1
    union_bound: 0
    capacity: 0
    papr: 0
    mse: 0
    nmse: 0
  snr_db:
  - 10
  - 20
  ebn0_db: null
  steps: 400
  frames: 16
  learning_rate: 0.03
  clip_norm: 1
  validations: 10
  validation_frames: 64
  link: {}
  vary:
    speed_kmh: null
    delay_spread_ns: null
    profile: null
  mix: []
  starts: []
  seeds: 1
  fine_tune: null
  frozen: []
  optimiser:
    _target_: null
  schedule:
    _target_: null
  mixed_precision: null
  loggers: []
  callbacks: []
weights_from: null
pick:
  rank: null
  by: ber
  draws: 100
  ebn0_db: 10
  frames: 1024
device: cpu
dtype: float32
compile: false
max_piece_frames: null
threads: null
workers: 1
nodes: 1
mapper:
  _target_: torchlink.mapping.QAM
  order: 16
  max_log: false
  trainable: false
spreading:
  _target_: torchlink.mapping.GramSchmidt
  seed: 0
waveform:
  _target_: torchlink.waveforms.WHTDM
  size: 32
  cp: 16
  prefix: cyclic
  blocks: 4
  spacing_khz: 120
channel:
  _target_: torchlink.channels.TDL
  profile: C
  delay_spread_ns: 100
  speed_kmh: 120
  carrier_ghz: 28
  min_lag: -6
  max_lag: null
  tolerance: 1.0e-06
  doppler_hz: null
  fading: jakes
  round_delays: false
  cfo_hz: null
receiver:
  _target_: null
  weights: null
detector:
  _target_: torchlink.receivers.EP
  iterations: 8
  damping: 0.8
  solver: auto
csi:
  _target_: null
pilots:
  _target_: null
slm:
  _target_: null
code:
  _target_: null
frontend:
  _target_: null
curves: {}
