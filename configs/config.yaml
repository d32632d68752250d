# docs/configuration.md explains every key.
defaults:
  - _self_
  - mapper: qam
  - spreading: gram_schmidt
  - waveform: ofdm
  - pulse: none
  - precoder: none
  - channel: tdl
  - receiver: model
  - detector: lmmse
  - csi: auto
  - pilots: none
  - slm: none
  - code: none
  - frontend: none
  - sync: perfect
  - tracker: none
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

description: null
task: ber
budget: quick
seed: 0
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}

snr_db: [0, 5, 10, 15, 20, 25, 30]
ebn0_db: null
method: count
stop:
  precision: ${by_budget:0.3,0.1,0.03}
  max_frames: ${by_budget:16,10000,1000000}
  floor: null
  metric: ber
metrics: []

tx_antennas: 1
rx_antennas: 1
tx_correlation: 0
rx_correlation: 0
direct_ray: independent
overlapping_users: null
user_powers_db: null
shared_channel: false
code_index_bits: false
charge_prefix: false
turbo: 0
interleave: null
weights: null

oversampling: 4
include_prefix: false
export: {split: train, fields: null}

curves: {}
sweep: {}
only: null
label: null
theory: null
overlay: []
figures: {}
reference: null
reference_columns: null
runs: []

recording:
  path: null
  bits: null
  sample_rate_hz: null
  frames: 4
  gap: 256
  oversampling: 1
  datatype: cf32_le

train:
  loss: {cross_entropy: 1, union_bound: 0, capacity: 0, papr: 0, mse: 0, nmse: 0, aclr: 0, backoff: 0, decoded: 0, log_cross_entropy: 0,
    saturation_snr: 0}
  constraints: {}
  snr_db: [10, 20]
  ebn0_db: null
  saturation_snr_db: null
  steps: ${by_budget:4,400,4000}
  frames: 16
  learning_rate: 0.03
  clip_norm: 1
  validations: 10
  validation_frames: 64
  link: {}
  vary: {speed_kmh: null, delay_spread_ns: null, profile: null}
  mix: []
  starts: []
  seeds: 1
  fine_tune: null
  frozen: []
  optimiser: {_target_: null}
  schedule: {_target_: null}
  mixed_precision: null
  loggers: []
  callbacks: []
weights_from: null
pick: {rank: null, by: ber, draws: 100, ebn0_db: 10, frames: 1024}

device: auto
dtype: float32
compile: false
max_piece_frames: null
threads: null
workers: 1
nodes: 1

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${sweep_folder:}
  help:
    template: |
      torchlink: differentiable link-level simulation

        torchlink experiment=quickstart
        torchlink waveform=otfs channel.speed_kmh=500 snr_db=[10,20] output_dir=out
        torchlink -m experiment=quickstart channel.speed_kmh=0,120,500

      Experiments (experiment=NAME or a path to a YAML file; budget=smoke, quick or full):
      ${list_options:experiment}

      Groups (GROUP=OPTION, then GROUP.KEY=VALUE):
        mapper     ${list_options:mapper}
        spreading  ${list_options:spreading}
        waveform   ${list_options:waveform}
        pulse      ${list_options:pulse}
        precoder   ${list_options:precoder}
        channel    ${list_options:channel}
        receiver   ${list_options:receiver}
        detector   ${list_options:detector}
        csi        ${list_options:csi}
        pilots     ${list_options:pilots}
        slm        ${list_options:slm}
        code       ${list_options:code}
        frontend   ${list_options:frontend}
        sync       ${list_options:sync}
        tracker    ${list_options:tracker}

      detector=cd_mamp is the WHTDM paper's algorithm. detector=mamp is what Liu and co-authors
      call CD-MAMP.

      Tasks (task=NAME): ber, papr, train, export, complexity, efficiency, plot, selftest, transmit, listen

      Add "--cfg job" to a command to see all its keys; --hydra-help lists Hydra's own flags.
