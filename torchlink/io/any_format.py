"""The variables of a file of any format."""

from pathlib import Path

from torchlink.io.arrays.reader import read_variables
from torchlink.io.arrays.variables import Contents
from torchlink.io.disk import existing_file
from torchlink.io.formats.detection import TABLE_FORMATS, format_of
from torchlink.io.tables.conversion import contents_of
from torchlink.io.tables.reader import read_table


def read_contents(
    path: str | Path, variable: str | None = None, key: str = "variable="
) -> tuple[Contents, str | None]:
    """The file's variables, and ``variable`` if it is still to be chosen among them.

    Text is one matrix. So is a sheet of a workbook, which ``variable`` names.

    Args:
        key: how the user names a variable, for the advice when there are several.
    """
    path = existing_file(path)
    file_format = format_of(path)
    if file_format not in TABLE_FORMATS:
        return read_variables(path, file_format), variable
    contents = contents_of(read_table(path, sheet=variable, key=key))
    if file_format == "workbook":
        return contents, None
    return contents, variable
