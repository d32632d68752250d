"""Reading users' files as they save them, and writing ours so that a crash loses nothing.

There are two readers, and each takes every format: `read_tables` gives named columns, and
`read_contents` named arrays. What the numbers mean is the caller's business, who says with
`report` how it has read them.
"""

from torchlink._files.arrays import contents_of, has_parts, joined_parts, read_array, read_contents
from torchlink._files.codebooks import read_codebook
from torchlink._files.correlations import read_correlation
from torchlink._files.disk import existing_file, newest, split_variable, write_atomically
from torchlink._files.formats import holds_rows
from torchlink._files.readings import Reading, collected_readings, counted, listed, report
from torchlink._files.table import Column, Table
from torchlink._files.tables import read_table, read_tables, table_of
from torchlink._files.text import read_text, read_users_text
from torchlink._files.variables import Contents, Variable

__all__ = [
    "Column",
    "Contents",
    "Reading",
    "Table",
    "Variable",
    "collected_readings",
    "contents_of",
    "counted",
    "existing_file",
    "has_parts",
    "holds_rows",
    "joined_parts",
    "listed",
    "newest",
    "read_array",
    "read_codebook",
    "read_contents",
    "read_correlation",
    "read_table",
    "read_tables",
    "read_text",
    "read_users_text",
    "report",
    "split_variable",
    "table_of",
    "write_atomically",
]
