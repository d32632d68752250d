_target_: torchlink.mapping.make_codebook
path: null  # an array of shape (codewords, n); without it, Gaussian entries
variable: null
labels: null  # the file's own, if it has any; or the name of their array, or none
n: null
bits: null
seed: 0
trainable: false
index_bits: 0
rule: covariance
