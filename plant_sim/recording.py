"""Recorded runs, for a plant that plays them as live tags."""

import csv
import io
import math
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from plant_sim.errors import PlantFileError, suggestion
from plant_sim.plantfile import decode

TIME_COLUMN = "time_h"
MAX_BYTES = 200_000_000
_NO_VALUE = frozenset({"", "na", "nan", "n/a", "#n/a"})


@dataclass
class Column:
    """The values of one column with their times in hours, in order of time."""

    times: "array[float]" = field(default_factory=lambda: array("d"))
    values: "array[float]" = field(default_factory=lambda: array("d"))

    def count_until(self, time: float) -> int:
        """How many values had been recorded by `time`."""
        return bisect_right(self.times, time)


def read_columns(paths: Sequence[Path], wanted: Iterable[str]) -> dict[str, Column]:
    """The wanted columns, each from the first file that has it. Case and outer spaces do not count."""
    names = {_plain(name): name for name in wanted}
    found: dict[str, Column] = {}
    seen: list[str] = []
    for path in paths:
        try:
            header, columns = _read_file(path, names.keys() - found.keys())
        except csv.Error as error:
            raise PlantFileError(f"{path}: is no CSV file: {error}.") from None
        seen += header
        found |= columns
    if missing := [name for plain, name in names.items() if plain not in found]:
        raise PlantFileError(
            *(f'No recording has the column "{name}". {suggestion(name, seen)}' for name in missing)
        )
    return {name: found[_plain(name)] for name in wanted}


def _plain(name: str) -> str:
    return name.strip().lower()


def _read_file(path: Path, wanted: set[str]) -> tuple[list[str], dict[str, Column]]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise PlantFileError(f"{path}: a recording has at most {MAX_BYTES:,} bytes. Play a part of it.")
        lines = io.StringIO(decode(path.read_bytes()).lstrip("\r\n"), newline=None)
    except OSError as error:
        raise PlantFileError(f"{path}: cannot be read: {error.strerror}.") from None
    separator = max(",;\t", key=lines.readline().count)
    lines.seek(0)
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    header = [_plain(name) for name in next(rows, [])]
    if TIME_COLUMN not in header:
        raise PlantFileError(
            f"{path}: the first line must name the columns, with {TIME_COLUMN} for the hours."
        )
    columns = {name: Column() for name in header if name in wanted}
    for name in (TIME_COLUMN, *columns):
        if header.count(name) > 1:
            raise PlantFileError(f'{path}: two columns are named "{name}". Rename one.')

    latest = -math.inf
    for row in rows:
        if not any(cell.strip() for cell in row):
            continue
        place = f"{path}, line {rows.line_num}"
        if any(cell.strip() for cell in row[len(header) :]):
            raise PlantFileError(f"{place}: has more cells than there are column names.")
        cells = dict(zip(header, row, strict=False))
        time = _number(cells, TIME_COLUMN, place, separator)
        if time is None or time < latest:
            raise PlantFileError(f"{place}: {TIME_COLUMN} is empty or goes back. Sort the rows by time.")
        latest = time
        for name, column in columns.items():
            if (value := _number(cells, name, place, separator)) is not None:
                column.times.append(time)
                column.values.append(value)
    if latest == -math.inf:
        raise PlantFileError(f"{path}: has column names but no rows.")
    return header, columns


def _number(cells: dict[str, str], name: str, place: str, separator: str) -> float | None:
    text = cells.get(name, "").strip()
    if text.lower() in _NO_VALUE:
        return None
    try:
        value = float(text.replace(",", ".") if separator == ";" else text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise PlantFileError(f'{place}, column "{name}": {text!r:.40} is not a number.')
    return value
