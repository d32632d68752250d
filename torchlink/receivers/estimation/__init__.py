"""Sources of channel state information."""
