"""XML VTK polydata. Its arrays are text, base64 or raw, inside their elements or appended, and may be compressed."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from io import BufferedIOBase
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.sources import check_expansion, damaged, reading
from bayesfiber.io.tractograms.chunks import ReadOptions, as_columns
from bayesfiber.io.tractograms.polydata import Content, PolyData, chunks, file_content, parse_ascii

_TYPES = {"Float32": "f4", "Float64": "f8"} | {
    f"{name}{8 * size}": f"{code}{size}" for name, code in (("Int", "i"), ("UInt", "u")) for size in (1, 2, 4, 8)
}
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_APPENDED = re.compile(rb"(<AppendedData[^>]{0,200}>)\s*_")


class _Bytes:
    """Raw or base64 bytes, read in order. Base64 may start afresh after any read."""

    def __init__(self, view: memoryview, encoded: bool) -> None:
        self._view, self._encoded, self._spare = view, encoded, b""

    def take(self, count: int) -> bytes | memoryview:
        """Exactly ``count`` bytes."""
        size = -(-max(count - len(self._spare), 0) // 3) * 4 if self._encoded else count
        data: bytes | memoryview = self._view[:size]
        self._view = self._view[size:]
        if self._encoded:
            decoded = self._spare + base64.b64decode(data, validate=True)
            data, self._spare = decoded[:count], decoded[count:]
        if len(data) < count:
            raise ValueError("an array claims more than the file holds")
        return data


class _Document:
    """The elements and their arrays. Whatever breaks the format raises ValueError or LookupError."""

    def __init__(self, path: Path, content: Content) -> None:
        appended = _APPENDED.search(content)
        markup = content[: appended.end(1)] + b"</AppendedData></VTKFile>" if appended else content[:]
        if b"<!DOCTYPE" in markup or b"\0" in markup:
            raise ValueError("it is not plain XML")  # A document type could define entities that grow without bound.
        self.root = ElementTree.fromstring(markup)
        if self.root.get("type") != "PolyData":
            raise InputError(f"{path}: it is not VTK polydata. Export the streamlines as polydata lines.")
        self._compressor = self.root.get("compressor")
        if self._compressor and self._compressor not in _DECOMPRESSORS:
            raise InputError(f"{path}: it is packed by {self._compressor}. Save it with zlib, or as .vtk.")
        self._path, self._expanded = path, 0
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size_type = np.dtype(
            self._order + {"UInt32": "u4", "UInt64": "u8"}[self.root.get("header_type", "UInt32")]
        )
        self._appended = memoryview(content)[appended.end() if appended else len(content) :]
        self._appended_is_encoded = bool(appended and b"base64" in appended[1])

    def array(self, element: Element | None, kind: str | None = None) -> np.ndarray:
        """An element's numbers, (rows, width)."""
        if element is None:
            raise ValueError("it lacks its points or lines")
        dtype = np.dtype(self._order + _TYPES[kind or element.attrib["type"]])
        # The numbers may follow child elements that describe them.
        text = " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if element.attrib["format"] == "ascii":
            values = parse_ascii(text.split(), dtype)
        elif element.attrib["format"] == "appended":
            stored = _Bytes(self._appended[int(element.attrib["offset"]) :], self._appended_is_encoded)
            values = np.frombuffer(self._unpack(stored), dtype)
        else:
            values = np.frombuffer(self._unpack(_Bytes(memoryview(b"".join(text.split())), True)), dtype)
        return values.reshape(-1, max(int(element.get("NumberOfComponents", 1)), 0))

    def values(self, piece: Element, section: str) -> dict[str, np.ndarray]:
        """The numeric arrays of PointData or CellData."""
        elements = piece.findall(f"{section}/DataArray")
        return {one.get("Name") or "values": self.array(one) for one in elements if one.get("type") in _TYPES}

    def space(self) -> str | None:
        """The space that 3D Slicer states in a field of text."""
        element = self.root.find("PolyData/FieldData/*[@Name='SPACE'][@type='String']")
        stated = "" if element is None else self.array(element, "UInt8").tobytes().decode().strip("\0").upper()
        return stated if stated in ("RAS", "LPS") else None

    def _sizes(self, stored: _Bytes, count: int) -> list[int]:
        return np.frombuffer(stored.take(count * self._size_type.itemsize), self._size_type).tolist()

    def _unpack(self, stored: _Bytes) -> bytes | bytearray | memoryview:
        if not self._compressor:
            return stored.take(self._sizes(stored, 1)[0])
        blocks, block_bytes, last_bytes = self._sizes(stored, 3)
        packed_sizes, data = self._sizes(stored, blocks), bytearray()
        self._expanded += max(blocks - 1, 0) * block_bytes + (last_bytes or block_bytes)
        check_expansion(self._path, self._expanded, self._path.stat().st_size)
        for block, packed_bytes in enumerate(packed_sizes):
            size = (last_bytes or block_bytes) if block == blocks - 1 else block_bytes
            decompressor = _DECOMPRESSORS[self._compressor]()
            part = decompressor.decompress(stored.take(packed_bytes), size + 1)
            if len(part) != size or not decompressor.eof:
                raise ValueError("a compressed block has another size than it claims")
            data += part
        return data


def read(path: Path, options: ReadOptions) -> Iterator[Tractogram]:
    """The lines of every piece, in chunks."""
    with reading(path):
        try:
            document = _Document(path, file_content(path))
            pieces = [_read_piece(document, piece) for piece in document.root.findall("PolyData/Piece")]
        except InputError:
            raise
        except (ValueError, LookupError, OverflowError, ElementTree.ParseError, lzma.LZMAError) as error:
            raise damaged(path, f"it is not sound VTP ({str(error)[:100]})") from error
        if not pieces:
            raise damaged(path, "it has no Piece")
        first = 0
        for piece in pieces:
            yield from chunks(path, piece, options, first)
            first += len(piece.offsets) - 1


def write(tracts: Tractogram, file: BufferedIOBase) -> None:
    """Write one piece with base64 arrays, and state the space as 3D Slicer does."""
    root = Element("VTKFile", type="PolyData", version="1.0", byte_order="LittleEndian", header_type="UInt64")
    body = ElementTree.SubElement(root, "PolyData")
    fields = ElementTree.SubElement(body, "FieldData")
    space = ElementTree.SubElement(fields, "Array", type="String", Name="SPACE", NumberOfTuples="1", format="ascii")
    space.text = " ".join(map(str, b"RAS\0"))
    piece = ElementTree.SubElement(
        body, "Piece", NumberOfPoints=str(len(tracts.points)), NumberOfLines=str(len(tracts))
    )
    _add_arrays(piece, "PointData", tracts.per_point)
    _add_arrays(piece, "CellData", tracts.per_streamline)
    _add_arrays(piece, "Points", {"Points": tracts.points})
    _add_arrays(piece, "Lines", {"connectivity": np.arange(len(tracts.points)), "offsets": tracts.offsets[1:]})
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(file, "utf-8", xml_declaration=True)


def _read_piece(document: _Document, piece: Element) -> PolyData:
    point_count, count = int(piece.attrib["NumberOfPoints"]), int(piece.get("NumberOfLines", 0))
    data = PolyData(space=document.space(), vertices=max(int(piece.get("NumberOfVerts", 0)), 0))
    if point_count or count:
        data.points = document.array(piece.find("Points/DataArray"))
        data.point_values = document.values(piece, "PointData")
    if count:
        ends = document.array(piece.find("Lines/DataArray[@Name='offsets']")).ravel()
        data.offsets = np.concatenate([[0], ends.astype(np.int64)]) if ends.dtype.kind != "f" else data.offsets
        data.ids = document.array(piece.find("Lines/DataArray[@Name='connectivity']")).ravel()
        data.cell_values = document.values(piece, "CellData")
    if data.points.shape != (point_count, 3) or len(data.offsets) != count + 1:
        raise ValueError(f"the header's count of {point_count:,} points and {count:,} lines is not what it holds")
    return data


def _add_arrays(piece: Element, section: str, arrays: Mapping[str, np.ndarray]) -> None:
    parent = ElementTree.SubElement(piece, section)
    for name, array in as_columns(arrays).items():
        code = array.dtype.str[1:] if array.dtype.str[1:] in _TYPES.values() else "f4"
        kind = next(kind for kind in _TYPES if _TYPES[kind] == code)
        data = array.astype(f"<{code}").tobytes()
        element = ElementTree.SubElement(
            parent, "DataArray", type=kind, Name=name, NumberOfComponents=str(array.shape[1]), format="binary"
        )
        element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
