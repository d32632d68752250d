_target_: torchlink.coding.SionnaCode
family: polar  # or convolutional, turbo or alist
# Each key that is null takes its family's default.
k: null
n: null
list_size: null  # polar
channel_type: null  # polar: uplink or downlink
rate: null  # convolutional and turbo: 1/2 or 1/3
constraint_length: null  # convolutional and turbo
polynomials: null  # convolutional and turbo, in octal
terminate: null  # convolutional and turbo
iterations: null  # turbo and alist
path: null  # alist
