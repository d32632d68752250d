"""Random small links over all options, checked by rules that need no reference.

`options` says what can be chosen, `plan` makes every two choices meet, and `keys` turns them into
config keys. `trial` measures one link, `rules` holds what must be true of it, and `judge` gives
the verdict. Run ``python -m tests.sampler --help``.
"""
