_target_: torchlink.receivers.CDMAMP
iterations: 50
damping: 0.6
memory: true
bandwidth: null
