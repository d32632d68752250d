"""What every package builds on: checks, tensor helpers, seeds and the base class of layers."""
