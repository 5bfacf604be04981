"""A set's outlines in a few arrays, so that COCO's fit and loader workers share their memory."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from gal_det.data.images.outlines import Polygons, Runs, area_of
from gal_det.data.reading.text import parse_number
from gal_det.structures.geometry import Affine
from gal_det.structures.outlines import Outline

Flat = list[list[float]]  # polygons as COCO has them: x, y, x, y and so on for each
Drawn = Outline | Flat | None

# A coordinate is kept in thousandths of a pixel, rounded down. COCO's rasteriser rounds at odd
# tenths, so it gives the same pixels as for the exact one.
_STEPS = 1000
_HAIR = 1e-6  # of a step, by which a decimal may lie under its value
_MOST_PIXELS = 2**31 // _STEPS - 1
_FEWEST_NUMBERS = 6  # of a polygon
_CHUNK = 20_000  # outlines that are converted at once, which bounds the memory


@dataclass(frozen=True)
class _Lists:
    """Lists of numbers, of any lengths. Choosing among them copies no number."""

    values: np.ndarray
    spans: np.ndarray  # (n, 2) where each list starts and ends

    @classmethod
    def of(cls, values: np.ndarray, lengths: Sequence[int]) -> "_Lists":
        ends = np.cumsum(lengths, dtype=np.int64)
        return cls(values, np.column_stack([ends - np.array(lengths, np.int64), ends]))

    @classmethod
    def joined(cls, parts: Sequence["_Lists"]) -> "_Lists":
        offsets = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
        spans = [part.spans + offset for part, offset in zip(parts, offsets, strict=True)]
        return cls(np.concatenate([part.values for part in parts]), np.concatenate(spans))

    @property
    def is_filled(self) -> np.ndarray:
        return self.spans[:, 1] > self.spans[:, 0]

    def __getitem__(self, row: int) -> np.ndarray:
        return self.values[slice(*self.spans[row])]

    def at(self, rows: np.ndarray) -> "_Lists":
        return _Lists(self.values, self.spans[rows])


@dataclass(frozen=True)
class OutlineColumn:
    """For each object its polygons, or its run lengths, or neither."""

    numbers: _Lists  # the polygons' x and y in turn, in `_STEPS` to a pixel
    rings: _Lists  # how many of those each polygon has
    runs: _Lists  # the bytes of `Runs`
    frames: np.ndarray  # (n, 4) the left, top, width and height of those

    @classmethod
    def empty(cls, count: int) -> "OutlineColumn":
        return packed([None] * count)

    @classmethod
    def joined(cls, parts: Sequence["OutlineColumn"]) -> "OutlineColumn":
        return cls(
            _Lists.joined([part.numbers for part in parts]),
            _Lists.joined([part.rings for part in parts]),
            _Lists.joined([part.runs for part in parts]),
            np.concatenate([part.frames for part in parts]),
        )

    @property
    def is_drawn(self) -> np.ndarray:
        return self.rings.is_filled | self.runs.is_filled

    @property
    def point_counts(self) -> np.ndarray:
        return np.diff(self.numbers.spans)[:, 0] // 2

    def at(self, rows: np.ndarray) -> "OutlineColumn":
        return OutlineColumn(
            self.numbers.at(rows), self.rings.at(rows), self.runs.at(rows), self.frames[rows]
        )

    def __getitem__(self, row: int) -> Outline | None:
        if len(content := self.runs[row]):
            left, top, width, height = self.frames[row].tolist()
            return Runs(content.tobytes(), (width, height), Affine.shifting((left, top)))
        ends = [0, *self.rings[row].cumsum().tolist()]
        numbers = self.numbers[row] / _STEPS
        rings = [numbers[start:end].reshape(-1, 2) for start, end in pairwise(ends)]
        return Polygons(rings) if rings else None

    def checksum(self, row: int) -> int:
        """Return a number that differs between different outlines."""
        return zlib.crc32(self.numbers[row].tobytes() + self.runs[row].tobytes())

    def area(self, row: int) -> float:
        """Return an outline's area in pixels, or 0 where there is none."""
        outline = self[row]
        if isinstance(outline, Runs):
            return area_of(outline.own_rle)
        rings = outline.rings if isinstance(outline, Polygons) else ()
        return sum(map(_enclosed_area, rings))


def _enclosed_area(ring: np.ndarray) -> float:
    x, y = ring.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def _rings(drawn: Drawn) -> Flat:
    if isinstance(drawn, Polygons):
        drawn = [ring.ravel().tolist() for ring in drawn.rings]
    if not isinstance(drawn, list):
        return []
    listed = (ring for ring in drawn if isinstance(ring, list))
    return [ring for ring in listed if len(ring) >= _FEWEST_NUMBERS and not len(ring) % 2]


def _numbers(polygons: Sequence[Flat]) -> np.ndarray:
    flat = list(chain.from_iterable(chain.from_iterable(polygons)))
    try:
        return np.fromiter(flat, float, len(flat))
    except (TypeError, ValueError, OverflowError):
        return np.array([parse_number(value) for value in flat])


def _frame(runs: Runs | None) -> list[float]:
    return [*runs.placing.shift, *runs.size] if runs else [0, 0, 0, 0]


def _packed_chunk(items: Sequence[Drawn], scales: np.ndarray | None) -> OutlineColumn:
    polygons = [_rings(item) for item in items]
    lengths = [sum(map(len, rings)) for rings in polygons]
    numbers = _numbers(polygons)
    is_wild = ~(np.abs(numbers) < _MOST_PIXELS)
    if is_wild.any():
        spoilt = set(np.repeat(np.arange(len(items)), lengths)[is_wild].tolist())
        return _packed_chunk([None if k in spoilt else x for k, x in enumerate(items)], scales)
    if scales is not None:
        numbers *= np.repeat(scales, np.array(lengths, int) // 2, axis=0).ravel()
    steps = np.floor(numbers.clip(-_MOST_PIXELS, _MOST_PIXELS) * _STEPS + _HAIR).astype(np.int32)
    ring_lengths = np.array([len(ring) for rings in polygons for ring in rings], np.int32)
    masks = [item if isinstance(item, Runs) and min(item.size) else None for item in items]
    contents = [mask.content if mask else b"" for mask in masks]
    return OutlineColumn(
        _Lists.of(steps, lengths),
        _Lists.of(ring_lengths, list(map(len, polygons))),
        _Lists.of(np.frombuffer(b"".join(contents), np.uint8), list(map(len, contents))),
        np.array(list(map(_frame, masks)), np.int32).reshape(-1, 4),
    )


def packed(items: Sequence[Drawn], scales: np.ndarray | None = None) -> OutlineColumn:
    """Pack `Polygons`, unmoved `Runs` and COCO's lists. What is no outline is left out. Each
    object's polygons are multiplied by its row of the (n, 2) `scales`."""
    chunks = [slice(start, start + _CHUNK) for start in range(0, max(len(items), 1), _CHUNK)]
    parts = [_packed_chunk(items[own], None if scales is None else scales[own]) for own in chunks]
    return OutlineColumn.joined(parts)
