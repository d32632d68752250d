"""A convolutional receiver for OFDM."""
