"""Files for mappers: constellations, codebooks and spreading matrices."""
