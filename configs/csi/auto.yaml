# fresh without pilots; lmmse with opc and sopc, and with comb on one channel; else iterative
_target_: null
