"""Check the structure of a version 5 MAT-file, because SciPy's compiled reader crashes on an unknown tag."""

import struct
import zlib
from collections.abc import Iterator

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TAGS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE_CLASS, _LAST_NUMBER_CLASS = 5, 15
_COMPLEX_FLAG = 0x800


def check_tags(data: bytes, max_bytes: int) -> None:
    """Raise an error unless each numeric variable has the parts that it should, within ``max_bytes``."""
    if 0 in data[:4]:
        return  # Version 4 has no tags.
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    for tag, content in _elements(memoryview(data)[_HEADER_BYTES:], order, padded=False):
        if tag == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(content, max_bytes)
            tag, content = next(_elements(memoryview(unpacked), order, padded=False))
        if tag != _MATRIX:
            raise ValueError("it holds something other than variables")
        (flags,) = struct.unpack_from(f"{order}I", content, 8)
        if _SPARSE_CLASS <= flags % 256 <= _LAST_NUMBER_CLASS:
            tags = [part for part, _ in _elements(content, order, padded=True)]
            expected = 4 + 2 * (flags % 256 == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)
            if len(tags) != expected or not set(tags) <= _NUMBER_TAGS:
                raise ValueError("a variable has unknown parts")


def _elements(data: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    while len(data):
        tag, size = struct.unpack_from(f"{order}II", data)
        if tag >> 16:  # A small element holds its size and content within the tag's eight bytes.
            yield tag % 2**16, data[4:8]
            size = 0
        elif size > len(data) - 8:
            raise ValueError("a variable claims more than the file holds")
        else:
            yield tag, data[8 : 8 + size]
        data = data[8 + size + (-size % 8 if padded else 0) :]
