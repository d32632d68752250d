"""Reading users' files as they save them, and writing ours so that a crash loses nothing.

Each part imports only from those above it, and returns plain arrays and records:

- ``disk``, ``limits``, ``readings``, ``numbers``, ``wording``: what all readers share.
- ``formats``: from bytes to text, or to nested arrays.
- ``arrays``: from nested arrays to named variables.
- ``tables``: from text or variables to named columns.
- ``any_format``: the variables of any file, also of a table.
- ``sigmf_files``: recordings of samples.
- ``channels``, ``correlations``, ``mapping``, ``modulators``, ``parity_checks``, ``reference``:
  what the numbers mean.
"""

__all__: list[str] = []
