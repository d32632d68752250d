"""Solvers: the linear step of LMMSE and EP. docs/solvers.md derives what they compute."""
