# The detector and the csi, in a loop that takes off the distortion of frontend=radio's amplifier.
_target_: torchlink.receivers.CancellingReceiver
iterations: 8
adjoint: true
amplifier: known
fit_snr_db: 25
weights: null
