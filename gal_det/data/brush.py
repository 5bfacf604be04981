"""Label Studio's brush strokes: an image's RGBA bytes as a stream of bits.

The stream starts with the number of bytes (32 bits), the width of a value (5 bits) and four widths
of a count (4 bits each), every width less one. Each block then has a bit that tells whether it
repeats one value, 2 bits that choose its count's width, that count less one, and its values.
"""

from collections.abc import Iterator

import numpy as np

from gal_det.data.images.outlines import run_lengths
from gal_det.structures.geometry import Size
from gal_det.structures.outlines import INSIDE

_CHANNELS = 4  # the last is the stroke's opacity
_VALUE_BITS = 8
_COUNT_BITS = (3, 4, 8, 16)


class _Bits:
    def __init__(self, content: bytes) -> None:
        self._text = f"{int.from_bytes(content):0{8 * len(content)}b}"
        self._place = 0

    def take(self, count: int) -> int:
        """Read a number. Past the end, it raises `ValueError`."""
        self._place += count
        return int(self._text[self._place - count : self._place], 2)


def decoded(content: bytes, size: Size) -> np.ndarray:
    """Return the (height, width) pixels that are painted. A damaged stream raises `ValueError`."""
    bits = _Bits(content)
    total = bits.take(32)
    if total != size[0] * size[1] * _CHANNELS:
        raise ValueError("the strokes are for an image of another size")
    value_bits = bits.take(5) + 1
    count_bits = [bits.take(4) + 1 for _ in _COUNT_BITS]
    values = np.zeros(total, np.uint8)
    start = 0
    while start < total:
        is_repeated = bits.take(1)
        count = bits.take(count_bits[bits.take(2)]) + 1
        own = [bits.take(value_bits) for _ in range(1 if is_repeated else count)]
        values[start : start + count] = own
        start += count
    opacity = values[_CHANNELS - 1 :: _CHANNELS].reshape(size[::-1])
    return opacity > opacity.max() // 2


def _blocks(pixels: np.ndarray) -> Iterator[str]:
    longest = 2 ** _COUNT_BITS[-1]
    for number, length in enumerate(run_lengths(pixels.ravel())):
        value = INSIDE if number % 2 else 0
        for left in range(length * _CHANNELS, 0, -longest):
            yield f"111{min(left, longest) - 1:016b}{value:08b}"


def encoded(pixels: np.ndarray) -> bytes:
    widths = "".join(f"{bits - 1:04b}" for bits in _COUNT_BITS)
    text = f"{pixels.size * _CHANNELS:032b}{_VALUE_BITS - 1:05b}{widths}{''.join(_blocks(pixels))}"
    text += "0" * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)
