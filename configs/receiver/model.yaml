# The detector and the csi. For your own receiver, set _target_.
_target_: null
weights: null
