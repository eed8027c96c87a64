"""Read the names of a parcellation's labels from the look-up tables that atlases come with."""

import re
from pathlib import Path

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import stem_of
from bayesfiber.io.tables.cells import column_key, read_rows

_MAX_BYTES = 2**25
_SUFFIXES = (".tsv", ".lut", ".txt", ".csv", ".nii.txt", "_LUT.txt", "_lut.txt", "_labels.txt", ".ctab")
# In order of preference.
_ID_COLUMNS = ("index", "id", "labelid", "roiid", "regionid", "roilabel", "number", "no", "value", "label", "roi")
_NAME_COLUMNS = ("nativelabel", "name", "labelname", "regionname", "roiname", "region", "label", "structure")
_ID = re.compile(r"\+?\d{1,16}([.,]0+|(\.\d+)?[eE]\+?[01]?\d)?")
_COMMENT = re.compile(r"^[ \t]*#(?![0-9a-fA-F]{6}\b)[^\r\n]*|[ \t]#[ \t][^\r\n]*", re.MULTILINE)
_NUMBER_OR_COLOUR = re.compile(r"[-+]?[\d.,]+|#[0-9a-fA-F]{6,8}")


def find_label_names(image: Path) -> Path | None:
    """The first of `label_tables`, if there is any."""
    return next(iter(label_tables(image)), None)


def label_tables(image: Path) -> list[Path]:
    """The tables beside an image: those with the image's name, and the BIDS tables that apply to it."""
    stem = stem_of(image)
    candidates = [image.with_name(stem + suffix) for suffix in _SUFFIXES]
    if stem.endswith("dseg"):
        # QSIRecon writes a table of the atlas's own numbers and one of 1, 2, 3... Its versions differ in which fits.
        candidates += [image.with_name(f"{stem[:-4]}desc-{tool}_dseg.txt") for tool in ("mrtrix", "dsistudio")]
        # A BIDS table applies to every image whose name has all of its entities; the nearest one wins.
        entities, folders = set(stem.split("_")), list(image.absolute().parents)[:4]
        roots = [depth for depth, folder in enumerate(folders) if (folder / "dataset_description.json").exists()]
        for folder in folders[: min(roots, default=0) + 1]:
            tables = [table for table in folder.glob("*dseg.tsv") if set(table.stem.split("_")) <= entities]
            candidates += sorted(tables, key=lambda table: (-len(table.name), table.name))
            atlases = (one.partition("-")[2] for one in sorted(entities) if one.startswith(("seg-", "atlas-")))
            candidates += [folder / "atlases" / f"atlas-{name}" / f"atlas-{name}_dseg.tsv" for name in atlases]
    return [table for table in dict.fromkeys(candidates) if table.is_file()]


def read_label_names(path: PathLike) -> dict[int, str]:
    """Names by label, from a FreeSurfer, MRtrix, ITK-SNAP or BIDS table, or any two columns.

    Where a label has several rows, as in MRtrix's tables, the first names it.
    """
    path = Path(path)
    sheet = read_rows(path, limit=_MAX_BYTES, spaces=True, comments=_COMMENT)
    rows, spaced = list(zip(sheet.lines, sheet.rows, strict=True)), sheet.delimiter == " "
    entries = _by_header(rows, spaced) or _by_position(rows, spaced)
    names: dict[int, str] = {}
    for line, label, name in entries:
        if _ID.fullmatch(label):
            if name:
                names.setdefault(round(float(label.replace(",", "."))), name)
        elif names and label and name:
            raise InputError(f"{path}: row {line} has {label!r} where a label's number belongs. Correct it.")
    if not names:
        raise InputError(f"{path}: it names no labels. Give a table with a number and a name in each row.")
    return names


def _by_header(rows: list[tuple[int, list[str]]], spaced: bool) -> list[tuple[int, str, str]]:
    for position, (_, header) in enumerate(rows[:20]):
        keys = [column_key(cell) for cell in header]
        name = next((keys.index(key) for key in _NAME_COLUMNS if key in keys), None)
        label = next((keys.index(key) for key in _ID_COLUMNS if key in keys and keys.index(key) != name), None)
        if name is None or label is None:
            continue
        entries = []
        for line, row in rows[position + 1 :]:
            # Where spaces part the cells, a row's extra cells are the further words of its name.
            stop = name + 1 + (max(len(row) - len(keys), 0) if spaced else 0)
            cells = [*row[:name], " ".join(row[name:stop]), *row[stop:], *[""] * len(keys)]
            if row != header:
                entries.append((line, cells[label], cells[name]))
        if any(_ID.fullmatch(entry[1]) for entry in entries):
            return entries
    return []


def _by_position(rows: list[tuple[int, list[str]]], spaced: bool) -> list[tuple[int, str, str]]:
    cells = [(line, [cell for cell in row if cell]) for line, row in rows]
    id_first = sum(bool(_ID.fullmatch(row[0])) for _, row in cells) >= len(cells) / 2
    if not id_first:
        cells = [(line, [row[-1], *row[:-1]]) for line, row in cells]
    texts = [[cell for cell in row[1:] if not _NUMBER_OR_COLOUR.fullmatch(cell)] for _, row in cells]
    records = [(row, text) for (_, row), text in zip(cells, texts, strict=True) if _ID.fullmatch(row[0])]
    # MRtrix and AAL put an abbreviation before the name, in every row.
    abbreviated = all(len(text) == 2 and len(row) == (7 if id_first else 3) for row, text in records)
    abbreviated = abbreviated and len({text[0] for _, text in records}) > 0.6 * len(records)
    abbreviated = abbreviated and sum(text[0].isupper() for _, text in records) > len(records) / 2
    # Numbers that end every row are colours; others, as in "Area 4", are part of the name.
    trailing = min((_trailing_numbers(row[1:]) for row, _ in records), default=0)
    trailing = 0 if trailing == 1 and len({row[1] for row, _ in records}) < len(records) else trailing
    entries = []
    for (line, row), text in zip(cells, texts, strict=True):
        if not text:
            name = row[1] if len(row) == 2 and row[1].isdecimal() else ""
        elif abbreviated or not spaced or _NUMBER_OR_COLOUR.fullmatch(row[1]):
            name = text[-1] if abbreviated else text[0]
        else:
            name = " ".join(row[1 : len(row) - trailing])
        entries.append((line, row[0], name))
    return entries


def _trailing_numbers(cells: list[str]) -> int:
    texts = [position for position, cell in enumerate(cells) if not _NUMBER_OR_COLOUR.fullmatch(cell)]
    return len(cells) - 1 - max(texts, default=0)
