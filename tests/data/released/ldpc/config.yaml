description: null
task: ber
budget: quick
seed: 0
output_dir: ldpc
snr_db:
- 4
- 8
ebn0_db: null
stop:
  precision: 0
  max_frames: 32
shared_channel: false
code_index_bits: false
charge_prefix: false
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
runs: []
train:
  loss:
    cross_entropy: 1
    union_bound: 0
    capacity: 0
    papr: 0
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
threads: null
workers: 1
nodes: 1
mapper:
  _target_: torchlink.mapping.QAM
  order: 4
  max_log: false
  trainable: false
spreading:
  _target_: torchlink.mapping.GramSchmidt
  seed: 0
waveform:
  _target_: torchlink.waveforms.OFDM
  size: 64
  cp: 32
  blocks: 1
  spacing_khz: 120
  guard: 0
channel:
  _target_: torchlink.channels.TDL
  profile: C
  delay_spread_ns: 100
  speed_kmh: 120
  carrier_ghz: 28
  min_lag: -6
  max_lag: null
  tolerance: 1.0e-06
detector:
  _target_: torchlink.receivers.OneTap
  criterion: mmse
csi:
  _target_: null
pilots:
  _target_: null
slm:
  _target_: null
code:
  _target_: torchlink.interop.LDPC
  k: 64
  'n': 128
  iterations: 20
frontend:
  _target_: null
curves: {}
