# @package _global_
defaults:
  - override /mapper: scma
  - override /channel: awgn
  - override /detector: mpa

description: Learned SCMA codebooks beside the reference design, for six users on four resources
# The step of 99 leaves a smoke run one point of each curve.
task: train
seed: 7
waveform: {size: "${by_budget:4,64,64}", cp: 0, blocks: 1}
ebn0_db: range(5,13,${by_budget:99,1,1})
stop:
  precision: 0.07
  max_frames: ${by_budget:1,1024,4096}
train:
  ebn0_db: [5.5, 5.5]
  steps: ${by_budget:1,700,700}
  frames: ${by_budget:1,16,16}
  learning_rate: 0.05
  validations: ${by_budget:1,2,2}
  validation_frames: ${by_budget:1,128,256}
  seeds: ${by_budget:1,1,3}

curves:
  reference: {label: Reference design}
  reference_loopy: &loopy
    label: Reference design, 10 iterations
    detector.iterations: 10
    ebn0_db: range(6,13,${by_budget:99,2,2})
  reference_ml: &ml {label: "Reference design, joint ML", detector: ml, ebn0_db: [10]}
  common: &common
    label: Common codebooks
    mapper: {path: "${published:scma_codebook}", users: 6}
    ebn0_db: range(5,12,${by_budget:99,2,1})
  learned: {label: Learned, mapper.trainable: true, ebn0_db: "range(5,11,${by_budget:99,1,1})"}
  learned_loopy:
    label: Learned, 10 iterations
    weights_from: learned
    mapper.trainable: true
    detector.iterations: 10
    ebn0_db: range(8,10,${by_budget:99,1,1})
  single: &single {label: One user alone, mapper.users: 1, ebn0_db: "range(4,8,${by_budget:99,1,1})"}

  fading_reference: &fading
    label: Reference design
    channel: carriers
    ebn0_db: range(7,17,${by_budget:99,3,3})
  fading_reference_loopy: {<<: [*loopy, *fading], ebn0_db: [13]}
  fading_reference_ml: {<<: [*ml, *fading], ebn0_db: [13]}
  fading_common: {<<: [*fading, *common], label: Common codebooks, ebn0_db: "range(7,20,${by_budget:99,3,3})"}
  fading_learned:
    <<: *fading
    label: Learned
    mapper.trainable: true
    train.ebn0_db: [8, 8]
    train.learning_rate: 0.03
  fading_single: {<<: [*fading, *single], label: One user alone}

figures:
  ber:
    title: SCMA, six users on four resources
    gain: {at: 1e-3}
    groups:
      AWGN: [reference, reference_loopy, common, learned, single]
      Rayleigh fading: [fading_reference, fading_common, fading_learned, fading_single]
  common: {title: AWGN, curves: [common, learned], gain: {at: 1e-3}}
  users:
    title: Each user in AWGN
    y: user_ber
    where: "${by_budget:{},{},{train.seed:0}}"  # the first of several seeds
    groups: {Reference design: [reference], Learned: [learned]}
