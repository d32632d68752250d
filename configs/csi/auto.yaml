# fresh without pilots, lmmse with them
_target_: null
