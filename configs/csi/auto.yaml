# fresh without pilots, lmmse with comb, opc and sopc, iterative with the others
_target_: null
