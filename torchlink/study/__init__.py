"""What an experiment is, and carrying it out."""

__all__: list[str] = []
