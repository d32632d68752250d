_target_: torchlink.receivers.UnrolledCDMAMP
layers: 10
damping: 0.6
memory: true
weights: null
