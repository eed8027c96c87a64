"""Legacy VTK polydata, versions 2 to 5.1: lines of keywords, each followed by text or big-endian numbers."""

import re
from collections.abc import Iterator, Mapping
from io import BufferedIOBase
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.sources import damaged, reading
from bayesfiber.io.tractograms.chunks import MAX_STREAMLINE_POINTS, ReadOptions, as_columns, find_records
from bayesfiber.io.tractograms.polydata import Content, PolyData, chunks, file_content, parse_ascii

_TYPES = {
    "unsigned_char": "u1",
    "signed_char": "i1",
    "char": "i1",
    "unsigned_short": "u2",
    "short": "i2",
    "unsigned_int": "u4",
    "int": "i4",
    "vtkidtype": "i4",
    "vtktypeuint64": "u8",
    "vtktypeint64": "i8",
    "unsigned_long": "u8",
    "long": "i8",
    "float": "f4",
    "double": "f8",
} | {f"vtktype{name}{8 * size}": f"{name[0]}{size}" for name in ("int", "uint") for size in (1, 2, 4)}
_NOT_NUMBERS = ("bit", "string", "utf8_string", "variant")
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_CELL_KINDS = ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")
_NOT_SPACE = re.compile(rb"\S")
_MAX_LINE_BYTES = 4096
_BLOCK = MAX_STREAMLINE_POINTS + 1


class _Cursor:
    """A place in the file. Whatever breaks the format raises ValueError or LookupError."""

    def __init__(self, content: Content) -> None:
        self.content, self.at, self.binary = content, 0, False
        self._last_width = 0

    def line(self) -> str:
        """The rest of this line."""
        stop = self.content.find(b"\n", self.at)
        stop = len(self.content) if stop < 0 else stop
        start, self.at = self.at, min(stop + 1, len(self.content))
        return self.content[start : min(stop, start + _MAX_LINE_BYTES)].decode(errors="replace").strip()

    def words(self) -> list[str]:
        """The next line that is neither blank nor metadata; empty at the end of the file."""
        while found := _NOT_SPACE.search(self.content, self.at):
            self.at = found.start()
            if (words := self.line().split()) != ["METADATA"]:
                return words
            while line := self.line():
                # An unnamed component has a blank line, which does not end the metadata.
                if line == "COMPONENT_NAMES":
                    self._lines(self._last_width)
        return []

    def array(self, rows: int | str, width: int | str, kind: str) -> np.ndarray:
        """The next numbers, (rows, width)."""
        rows, width, dtype = int(rows), int(width), np.dtype(">" + _TYPES[kind.lower()])
        size = rows * width * (dtype.itemsize if self.binary else 1)
        if rows < 0 or width < 1 or size > len(self.content) - self.at:
            raise ValueError(f"it claims {rows:,} × {width:,} numbers, more than it holds")
        self._last_width = width
        if not self.binary:
            return self._ascii(rows * width, dtype).reshape(rows, width)
        self.at += size
        return np.frombuffer(self.content, dtype, rows * width, self.at - size).reshape(rows, width)

    def skip(self, rows: int | str, width: int | str, kind: str) -> list[str]:
        """Pass an array that holds no numbers, and give its text, if any."""
        count, texts = int(rows) * int(width), []
        if kind == "bit":
            self.array(-(-count // 8) if self.binary else count, 1, "unsigned_char")
        else:
            texts = self._strings(count) if self.binary and kind != "variant" else self._lines(count)
        self._last_width = int(width)
        return texts

    def _lines(self, count: int) -> list[str]:
        lines = []
        for _ in range(count):
            if self.at == len(self.content):
                raise ValueError("it breaks off inside an array")
            lines.append(self.line())
        return lines

    def _strings(self, count: int) -> list[str]:
        """Binary strings. The top two bits of each length tell how many bytes it takes."""
        strings = []
        for _ in range(count):
            size = 8 >> (self.content[self.at] >> 6)
            length = int.from_bytes(self.content[self.at : self.at + size], "big") % 2 ** (8 * size - 2)
            self.at += size + length
            if self.at > len(self.content):
                raise ValueError("a string runs past the end")
            strings.append(self.content[self.at - length : self.at].decode(errors="replace"))
        return strings

    def _ascii(self, count: int, dtype: np.dtype) -> np.ndarray:
        parts = [np.empty(0, dtype)]
        while count:
            # A block ends at white space, so that no number is cut.
            limit = min(_BLOCK, 32 * count + _MAX_LINE_BYTES)
            block = self.content[self.at : self.at + limit]
            words = block.split(None, count)
            if len(words) > count or (len(block) == limit and words and not block[-1:].isspace()):
                block = block[: len(block) - len(words.pop())]
            if not block:
                raise ValueError("it breaks off inside an array")
            parts.append(parse_ascii(words, dtype))
            self.at, count = self.at + len(block), count - len(words)
        return np.concatenate(parts)


def read(path: Path, options: ReadOptions) -> Iterator[Tractogram]:
    """The file's lines, in chunks."""
    with reading(path):
        try:
            data = _parse(path, _Cursor(file_content(path)))
        except InputError:
            raise
        except (LookupError, OverflowError) as error:
            raise damaged(path, "a section is incomplete or of an unknown type") from error
        except ValueError as error:
            raise damaged(path, f"it is not sound VTK ({str(error)[:100]})") from error
        yield from chunks(path, data, options)


def write(tracts: Tractogram, file: BufferedIOBase) -> None:
    """Write binary version 4.2, which every VTK reads, and state the space as 3D Slicer does."""
    file.write(b"# vtk DataFile Version 4.2\nbayesfiber output. SPACE=RAS\nBINARY\nDATASET POLYDATA\n")
    _write_array(file, f"POINTS {len(tracts.points)} float", tracts.points)
    if len(tracts):
        lines = np.insert(np.arange(len(tracts.points), dtype=np.int32), tracts.offsets[:-1], np.diff(tracts.offsets))
        _write_array(file, f"LINES {len(tracts)} {len(lines)}", lines)
        _write_values(file, f"CELL_DATA {len(tracts)}", tracts.per_streamline)
        _write_values(file, f"POINT_DATA {len(tracts.points)}", tracts.per_point)


def _parse(path: Path, cursor: _Cursor) -> PolyData:
    version = re.match(r"#\s*vtk DataFile Version\s*(\d+)", cursor.line(), re.IGNORECASE)
    space = re.search(r"SPACE=(RAS|LPS)", cursor.line().upper())
    encoding, dataset = " ".join(cursor.words()).upper(), " ".join(cursor.words()).upper()
    if not version or encoding not in ("ASCII", "BINARY") or dataset != "DATASET POLYDATA":
        raise InputError(f"{path}: it is not VTK polydata. Export the streamlines as polydata lines.")
    cursor.binary = encoding == "BINARY"
    data = PolyData(space=space[1] if space else None, sized=int(version[1]) < 5)
    values: dict[str, np.ndarray] = {}
    rows, has_points = 0, False
    while words := cursor.words():
        keyword = words[0].upper()
        if keyword == "POINTS":
            data.points, has_points = cursor.array(words[1], 3, words[2]), True
        elif keyword in _CELL_KINDS:
            offsets, ids = (_sized_cells if data.sized else _offset_cells)(cursor, int(words[1]), int(words[2]))
            if keyword == "LINES":
                data.offsets, data.ids = offsets, ids
            elif keyword == "VERTICES":
                data.vertices = len(offsets) - 1
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            values, rows = data.point_values if keyword == "POINT_DATA" else data.cell_values, int(words[1])
        elif keyword == "FIELD":
            _read_field(cursor, int(words[2]), values, data)
        else:
            values |= _read_attribute(cursor, keyword, words, rows)
    if not has_points:
        raise ValueError("it has no POINTS")
    return data


def _sized_cells(cursor: _Cursor, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    words = cursor.array(size, 1, "int").ravel()
    parts, used = [np.zeros(1, np.int64)], 0
    while used < size:
        offsets, step = find_records(words[used : used + _BLOCK].astype(np.int32), 1, 0)
        if step == 0:
            raise ValueError("a line's size runs past the end")
        parts.append(offsets[1:] + parts[-1][-1])
        used += step
    offsets = np.concatenate(parts)
    if len(offsets) != count + 1:
        raise ValueError(f"the header's count is {count:,} lines, but it holds {len(offsets) - 1:,}")
    return offsets, words


def _offset_cells(cursor: _Cursor, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    offsets = cursor.array(count, 1, cursor.words()[1]).ravel()
    if offsets.dtype.kind == "f":
        raise ValueError("its offsets are not whole numbers")
    ids = cursor.array(size, 1, cursor.words()[1]).ravel()
    return offsets.astype(np.int64) if count else np.zeros(1, np.int64), ids


def _read_field(cursor: _Cursor, count: int, values: dict[str, np.ndarray], data: PolyData) -> None:
    for _ in range(count):
        if (words := cursor.words()) == ["NULL_ARRAY"]:
            continue
        name, width, rows, kind = words
        if kind not in _NOT_NUMBERS:
            values[unquote(name)] = cursor.array(rows, width, kind)
        elif (strings := cursor.skip(rows, width, kind)) in (["RAS"], ["LPS"]) and name == "SPACE":
            data.space = data.space or strings[0]


def _read_attribute(cursor: _Cursor, keyword: str, words: list[str], rows: int) -> dict[str, np.ndarray]:
    colour = "unsigned_char" if cursor.binary else "float"
    if keyword == "LOOKUP_TABLE":
        cursor.array(words[2], 4, colour)
        return {}
    if keyword == "SCALARS":
        if cursor.words()[0].upper() != "LOOKUP_TABLE":
            raise ValueError("SCALARS has no LOOKUP_TABLE")
        width, kind = int(words[3]) if len(words) > 3 else 1, words[2]
    elif keyword == "COLOR_SCALARS":
        width, kind = int(words[2]), colour
    elif keyword == "TEXTURE_COORDINATES":
        width, kind = int(words[2]), words[3]
    else:
        width, kind = _WIDTHS[keyword], words[2]
    if kind in _NOT_NUMBERS:
        cursor.skip(rows, width, kind)
        return {}
    array = cursor.array(rows, width, kind)
    if keyword == "COLOR_SCALARS" and not cursor.binary:
        # VTK writes any scalars of one byte this way, labels too, and as text it divides them by 255.
        array = np.rint(255 * np.nan_to_num(array).clip(0, 1)).astype(np.uint8)
    return {unquote(words[1]): array}


def _write_array(file: BufferedIOBase, heading: str, array: np.ndarray) -> None:
    file.writelines([f"{heading}\n".encode(), array.astype(array.dtype.newbyteorder(">")).tobytes(), b"\n"])


def _write_values(file: BufferedIOBase, heading: str, values: Mapping[str, np.ndarray]) -> None:
    if values:
        file.write(f"{heading}\nFIELD FieldData {len(values)}\n".encode())
    for name, array in as_columns(values).items():
        array = array if array.dtype.str[1:] in _TYPES.values() else array.astype(np.float32)
        kind = next(kind for kind, code in _TYPES.items() if code == array.dtype.str[1:])
        _write_array(file, f"{quote(name)} {array.shape[1]} {len(array)} {kind}", array)
