"""How a detector sees the images: whole or in tiles, and at what scale."""

import math
from typing import NamedTuple

from gal_det.config.layers import SIZE_KEYS
from gal_det.data.fingerprint import BoxFingerprint, Spread
from gal_det.recipes.choices import Choices, nearest_multiple, under

_SMALL_OBJECT = 22  # pixels that the small objects should get; with fewer, boxes fit less well
_MOST_MAGNIFIED = 2.0  # beyond this there is no detail left to spread out
_TILES_TO_AN_INPUT = 4  # most tiles are background, and training aims at the objects

_Sides = tuple[float, float]


class View(NamedTuple):
    """What the model is given."""

    pixels: float  # of one input
    objects: Spread  # their sizes in those pixels
    most_objects: int  # in one input
    tiles: float = 0.0  # per image; 0 for whole images
    decoded: float = 0.0  # with tiles: the pixels of an image that are kept in memory

    @property
    def inputs_per_image(self) -> float:
        """Return how many inputs an image counts for in an epoch."""
        return max(self.tiles / _TILES_TO_AN_INPUT, 1)


def _scaled(spread: Spread, factor: float) -> Spread:
    return Spread(*(factor * value for value in spread))


def _frame_sides(plan: Choices) -> _Sides:
    """Return the least and the most root of a whole image's area."""
    situation = plan.situation
    # ImageNet networks learned at 224; from scratch, more steps on smaller images do better.
    least = 224 if situation.network else 128
    more = min(situation.time_budget**0.25, 2)
    return (512, 800) if situation.gpu else (least * more, 384 * more)


def _needs_tiles(m: BoxFingerprint, side: float) -> bool:
    """Tell whether objects would be too small in whole images whose area has this root. Where only
    some would be, the large ones' context is worth more."""
    shorter = side * min(m.image_size) / math.sqrt(math.prod(m.image_size))
    objects = _scaled(m.shares, shorter)
    too_small = objects.low < 6 or (objects.low < 16 and objects.median < 24)
    return too_small and shorter < _MOST_MAGNIFIED * min(m.image_size) / 1.2


def _whole(m: BoxFingerprint, plan: Choices, sides: _Sides, small_object: float) -> View:
    root = math.sqrt(math.prod(m.image_size))
    shorter = min(m.image_size)
    least, most = sides
    wanted = small_object / (m.shares.low * shorter) * root
    side = min(max(wanted, min(least, root)), most, _MOST_MAGNIFIED * root)
    frame: tuple[float, ...] = tuple(
        max(nearest_multiple(extent * side / root, 32), 64) for extent in m.image_size
    )
    if plan.situation.fixed.get("INPUT.FRAME"):
        frame = plan.numbers("INPUT.FRAME")
    width, height = frame
    objects = _scaled(m.shares, shorter * math.sqrt(width * height) / root)
    plan.add(
        "input",
        f"whole images at {width}x{height}, where small objects have {objects.low:.0f} pixels and"
        f" typical ones {objects.median:.0f}",
        {"INPUT.FRAME": frame, "INPUT.TILE.SIZE": 0},
    )
    return View(width * height, objects, m.most_objects)


def _as_given(m: BoxFingerprint, plan: Choices) -> View:
    fixed = plan.situation.fixed
    aspect = max(m.image_size) / min(m.image_size)
    shorter = min(plan.number("INPUT.MIN_SIZE_TEST"), plan.number("INPUT.MAX_SIZE_TEST") / aspect)
    given = ", ".join(key for key in SIZE_KEYS if key in fixed)
    plan.add("input", f"whole images of their own shape, since {given} is given", {})
    return View(shorter**2 * aspect, _scaled(m.shares, shorter), m.most_objects)


def _tile_scale(m: BoxFingerprint, plan: Choices) -> tuple[float, int]:
    """Return `INPUT.TILE.SCALE` and `SHORTER_SIDE`."""
    fixed = plan.situation.fixed
    typical = min(m.image_size)
    if "INPUT.TILE.SCALE" in fixed or "INPUT.TILE.SHORTER_SIDE" in fixed:
        return plan.number("INPUT.TILE.SCALE"), int(plan.number("INPUT.TILE.SHORTER_SIDE"))
    if not m.sizes_follow_image:
        return float(f"{min(_SMALL_OBJECT / m.pixels.low, _MOST_MAGNIFIED):.2g}"), 0
    shorter = nearest_multiple(min(_SMALL_OBJECT / m.shares.low, _MOST_MAGNIFIED * typical), 16)
    # An image larger than any in training more likely shows more ground than larger objects.
    return float(f"{shorter / m.longest_shorter_side:.2g}"), shorter


def _tiled(m: BoxFingerprint, plan: Choices, size: int = 0) -> View:
    fixed = plan.situation.fixed
    scale, shorter = _tile_scale(m, plan)
    typical = max(scale, shorter / min(m.image_size))
    objects = _scaled(m.shares, shorter) if shorter else _scaled(m.pixels, scale)
    longest = m.elongation * objects.high
    least, most = (512, 768) if plan.situation.gpu else (192, 384)
    size = size or min(max(nearest_multiple(2 * longest, 64), least), most)
    size = int(plan.number("INPUT.TILE.SIZE")) if "INPUT.TILE.SIZE" in fixed else size
    overlap = min(nearest_multiple(max(longest, 32), 8), size // 4)
    scaled = f"to a shorter side of {shorter}" if shorter else f"by {scale:g}"
    plan.add(
        "input",
        f"tiles of {size} from images resized {scaled}, which gives small objects"
        f" {objects.low:.0f} pixels; they are {m.shares.low:.1%} of an image's shorter side",
        under("INPUT.TILE", SIZE=size, OVERLAP=overlap, SCALE=scale, SHORTER_SIDE=shorter),
    )
    tiles = math.prod(
        max((n * typical - overlap) / (size - overlap) + 0.5, 1) for n in m.image_size
    )
    seen = 1.3 * size / typical  # zoomed out
    crowd = next((n for side, n in m.crowding.items() if side >= seen), m.most_objects)
    decoded = math.prod(m.image_size) * min(1.3 * typical, 1) ** 2
    return View(size**2, objects, crowd, tiles, decoded)


def choose_view(
    m: BoxFingerprint,
    plan: Choices,
    sides: _Sides | None = None,
    small_object: float = _SMALL_OBJECT,
) -> View:
    """Choose the input. `sides` are the least and the most root of a whole image's area."""
    fixed = plan.situation.fixed
    largest = plan.situation.largest_side
    least, most = sides or _frame_sides(plan)
    sides = min(least, largest), min(most, largest)
    if fixed.get("INPUT.TILE.SIZE"):
        return _tiled(m, plan)
    if not fixed.get("INPUT.FRAME") and any(key in fixed for key in SIZE_KEYS):
        return _as_given(m, plan)
    is_free = not fixed.get("INPUT.FRAME") and "INPUT.TILE.SIZE" not in fixed
    tiles = is_free and math.isinf(largest) and _needs_tiles(m, sides[1])
    return _tiled(m, plan) if tiles else _whole(m, plan, sides, small_object)


def choose_published_view(m: BoxFingerprint, plan: Choices, stride: int) -> View:
    """Choose the input of a trained detector, whose size the config has. Tiles get that size."""
    fixed = plan.situation.fixed
    frame = plan.numbers("INPUT.FRAME")
    side = math.sqrt(math.prod(frame)) if frame else plan.number("INPUT.MIN_SIZE_TEST")
    is_free = not fixed.keys() & {*SIZE_KEYS, "INPUT.FRAME", "INPUT.TILE.SIZE"}
    if fixed.get("INPUT.TILE.SIZE") or (is_free and side >= 128 and _needs_tiles(m, side)):
        return _tiled(m, plan, nearest_multiple(side, stride))
    size = f"{frame[0]}x{frame[1]}" if frame else f"a shorter side of {side:.0f}"
    why = "as the model's processor has it" if is_free else "as given"
    plan.add("input", f"whole images at {size}, {why}", {})
    return View(side**2, _scaled(m.shares, side), m.most_objects)
