"""Channel files: delay profiles, and sets of measured or ray-traced responses."""
