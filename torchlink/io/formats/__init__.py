"""The file formats: from bytes to text, or to a tree of arrays."""
