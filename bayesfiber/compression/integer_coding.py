"""Entropy coding of whole numbers, by zlib's Huffman coder.

A streamline's numbers shrink as they go, so the last few say how large the next will be. Numbers are sorted by that
expectation, and each class gets a code of its own.
"""

import zlib

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel

CLASSES = 40
_PLANES = 4


class Cursor:
    """Reads what `sized` wrote, piece by piece. Anything inconsistent raises ValueError."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = memoryview(data), 0

    def number(self) -> int:
        """The next number of variable length."""
        value = 0
        for shift in range(0, 63, 7):
            byte = self._take(1)[0]
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise ValueError("a length without an end")

    def piece(self) -> memoryview:
        """The next run of bytes."""
        return self._take(self.number())

    def inflated(self, most: int) -> bytes:
        """The next run, unpacked, if it holds at most ``most`` bytes."""
        inflater = zlib.decompressobj(-15)
        data = inflater.decompress(self.piece(), most + 1)
        if len(data) > most or not inflater.eof:
            raise ValueError("a stream of the wrong length")
        return data

    def integers(self, most: int) -> np.ndarray:
        """The next array of `pack_integers`, if it has at most ``most`` numbers; int64."""
        count, planes = self.number(), self.number()
        if count > most or planes > _PLANES:
            raise ValueError("more numbers than there can be")
        folded = np.zeros(count, np.int64)
        for plane in range(planes):
            folded |= np.frombuffer(self.inflated(count), np.uint8).reshape(count).astype(np.int64) << 8 * plane
        return (folded >> 1) ^ -(folded & 1)

    def _take(self, count: int) -> memoryview:
        if self._at + count > len(self._data):
            raise ValueError("a piece that runs past the end")
        self._at += count
        return self._data[self._at - count : self._at]


def number(value: int) -> bytes:
    """Seven bits a byte, lowest first; the top bit says that more follow."""
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + number(value >> 7)


def sized(data: bytes) -> bytes:
    """Bytes after their length."""
    return number(len(data)) + data


def deflated(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> bytes:
    """A raw deflate stream after its length."""
    deflater = zlib.compressobj(6, zlib.DEFLATED, -15, 9, strategy)
    return sized(deflater.compress(data) + deflater.flush())


def pack_integers(values: np.ndarray) -> bytes:
    """Signed 32-bit numbers: folded to 0, -1, 1, -2..., then each byte of them as a stream of its own."""
    values = values.ravel().astype(np.int64)
    folded = (values << 1) ^ (values >> 63)
    planes = (int(folded.max(initial=0)).bit_length() + 7) // 8
    parts = [number(len(values)), number(planes)]
    for plane in range(planes):
        data = (folded >> 8 * plane).astype(np.uint8).tobytes()
        parts.append(min((deflated(data, strategy) for strategy in (zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE)), key=len))
    return b"".join(parts)


def pack_runs(values: np.ndarray, counts: np.ndarray, typical: np.ndarray) -> bytes:
    """Runs of ``counts`` numbers, each starting at about the size ``typical``."""
    classes = np.empty(len(values), np.uint8)
    _walk(values, classes, counts, typical, np.zeros(0, np.int32), np.zeros(0, np.int64))
    ends = np.cumsum(np.bincount(classes, minlength=CLASSES))
    return b"".join(map(pack_integers, np.split(values[np.argsort(classes, kind="stable")], ends[:-1])))


def unpack_runs(cursor: Cursor, counts: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Undo `pack_runs`."""
    total = int(counts.sum())
    parts, left = [], total
    for _ in range(CLASSES):
        parts.append(cursor.integers(left).astype(np.int32))
        left -= len(parts[-1])
    values, starts = np.empty(total, np.int32), np.cumsum([0, *map(len, parts[:-1])])
    if left or not _walk(values, np.empty(total, np.uint8), counts, typical, np.concatenate(parts), starts):
        raise ValueError("classes that do not add up")
    return values


@inline_kernel
def _class_of(expected: int) -> int:
    """Two classes for each doubling; whole numbers alone, so that every machine agrees."""
    doublings = 0
    while expected >= 4:
        expected, doublings = expected >> 1, doublings + 1
    return min(2 * doublings + expected, CLASSES - 1)


@kernel
def _walk(
    values: np.ndarray,
    classes: np.ndarray,
    counts: np.ndarray,
    typical: np.ndarray,
    sorted_values: np.ndarray,
    cursors: np.ndarray,
) -> bool:
    """Find each number's class. Given ``cursors``, also take each number from its class in ``sorted_values``."""
    at = 0
    for run in range(len(counts)):
        a = b = c = d = e = f = typical[run]
        for _ in range(counts[run]):
            # Three back and six back are the same axis of earlier rows.
            kind = _class_of(2 * a + 2 * b + 4 * c + d + e + 2 * f)
            if len(cursors):
                if cursors[kind] >= len(sorted_values):
                    return False
                values[at] = sorted_values[cursors[kind]]
                cursors[kind] += 1
            classes[at] = kind
            a, b, c, d, e, f = abs(np.int64(values[at])), a, b, c, d, e
            at += 1
    return True
