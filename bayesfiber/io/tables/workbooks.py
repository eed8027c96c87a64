"""Read the cells of an Excel workbook as text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.io.sources import check_expansion

MAX_CELLS = 20_000_000


def workbook_rows(path: Path, data: bytes) -> list[list[str]]:
    """The first visible sheet that holds anything. Formulas give their saved values and are never run."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_expansion(path, sum(entry.file_size for entry in archive.infolist()), len(data))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                rows = list(_rows(path, sheet))
                if any(map(any, rows)):
                    if len(sheets) > 1:
                        note(f"{path.name}: of its {len(sheets)} sheets, {sheet.title!r} was read.")
                    return rows
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook makes openpyxl raise errors of many kinds.
        raise InputError(f"{path}: it is not a sound .xlsx workbook ({error}). Save it as CSV.") from error
    return []


def _rows(path: Path, sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # The stored size is often wrong.
    cells = 0
    for row in sheet.iter_rows():
        cells += len(row) + 1
        if cells > MAX_CELLS:
            raise InputError(f"{path}: it has over {MAX_CELLS:,} cells, a workbook's limit. Save it as CSV.")
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    # An id such as 007 is often the number 7 in a format that pads it.
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return str(value)
