# The WHTDM paper's algorithm. For what Liu and co-authors call CD-MAMP, use mamp.
_target_: torchlink.receivers.CDMAMP
iterations: 50
damping: 0.6
memory: true
bandwidth: null
