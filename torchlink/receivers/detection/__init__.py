"""Detectors and their solvers."""
