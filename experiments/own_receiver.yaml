description: A small convolutional receiver against least squares with a spline
task: train
pilots: {use: comb, values: qpsk}
snr_db: [5, 10, 15, 20]
stop:
  precision: 0
  max_frames: ${by_budget:16,2048,100000}
train:
  steps: ${by_budget:4,600,6000}
  learning_rate: 0.01

curves:
  spline: {label: LS and spline, csi: spline, detector: one_tap}
  network: {label: Convolutional receiver, receiver: {_target_: own_receiver.ConvReceiver}}
