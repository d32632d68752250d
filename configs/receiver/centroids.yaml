# The detector and the csi, on the points as they arrive behind frontend=radio's amplifier.
_target_: torchlink.receivers.CentroidReceiver
turbo: ${turbo}
weights: null
