"""Reading the files that people bring: CSV, TSV and workbooks, as instruments and spreadsheets save them.

What can be found out from a file is; what is ambiguous is an error that names the setting that decides it.
"""

from dilutio.tables.notes import Notes
from dilutio.tables.table import Rows, Source, Table
from dilutio.tables.writer import cycle_writer

__all__ = ["Notes", "Rows", "Source", "Table", "cycle_writer"]
