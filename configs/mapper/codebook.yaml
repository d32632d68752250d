_target_: torchlink.mapping.make_codebook
path: null  # an array of shape (codewords, n); without it, Gaussian entries
variable: null
n: null
bits: null
seed: 0
trainable: false
index_bits: 0
rule: covariance
