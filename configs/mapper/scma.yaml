_target_: torchlink.mapping.make_scma
path: null  # the codebooks of all users; without it, the reference design
variable: null
axes: null  # such as "resource codeword user"; by default the zeros show them
users: null  # the file's, or 6
resources: null  # the file's, or 4
active: null  # the resources of each user: the file's, or 2
order: null  # the file's, or 4
trainable: false
stride: 1  # the distance between a codeword's resources, in symbols
