_target_: torchlink.waveforms.load_waveform
path: null  # an array of shape (size, symbols)
variable: null
size: null  # the rows of the file
cp: 32
prefix: cyclic  # or zero, or frame
blocks: 16
spacing_khz: 120
trainable: false
