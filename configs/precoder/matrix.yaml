_target_: torchlink.precoding.make_precoder
path: null  # an array of shape (tx, layers); without one, the first DFT beams
variable: null
layers: null  # the columns of the file, or 1
trainable: false
