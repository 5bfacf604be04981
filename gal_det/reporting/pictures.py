"""Drawing boxes, sheets of samples and plots."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFilter

from gal_det.files import replacing
from gal_det.reporting.fonts import font_for, legible
from gal_det.structures.geometry import UNIT, Affine, Size, centres, sides, whole
from gal_det.structures.objects import NO_TRACK, Objects
from gal_det.structures.rotated import ROTATED

COLOURS = (
    "#1f77b4",
    "#d62728",
    "#2ca02c",
    "#9467bd",
    "#ff7f0e",
    "#17a2b8",
    "#e377c2",
    "#8c564b",
    "#9a9b1c",
    "#555555",
)
TILE = 384
_MOST_COLOURS = 256
_GAP = 6  # pixels
_LEAST_REACH = 16  # pixels, from the middle of a close-up to its edge
_TINT = 90  # the opacity of a mask, out of 255


def fit(image: Image.Image, side: int) -> Image.Image:
    """Scale an image so that its longer side is `side`."""
    width, height = (max(round(extent * side / max(image.size)), 1) for extent in image.size)
    return image.resize((width, height), Image.Resampling.BILINEAR)


def _as_seen(colours: np.ndarray) -> np.ndarray:
    """Return RGB colours as lightness and two hues, in which distances are about as they look."""
    red, green, blue = np.moveaxis(colours, -1, 0)
    lightness = 0.3 * red + 0.59 * green + 0.11 * blue
    return np.stack([1.5 * lightness, red - green, (red + green) / 2 - blue], axis=-1)


@cache
def _palette() -> list[str]:
    """Extend `COLOURS`, each time by the colour that is least like all before it. All are dark
    enough for white text."""
    grid = np.mgrid[:256:17, :256:17, :256:17].reshape(3, -1).T
    grid = grid[(_as_seen(grid)[:, 0] > 50) & (_as_seen(grid)[:, 0] < 240)]
    seen = _as_seen(grid)
    first = _as_seen(np.array([ImageColor.getrgb(colour) for colour in COLOURS]))
    distances = np.linalg.norm(seen[:, None] - first, axis=2).min(axis=1)
    palette = list(COLOURS)
    while len(palette) < _MOST_COLOURS:
        farthest = distances.argmax()
        palette.append("#{:02x}{:02x}{:02x}".format(*grid[farthest]))
        distances = np.minimum(distances, np.linalg.norm(seen - seen[farthest], axis=1))
    return palette


def colour_of(label: int) -> str:
    """Return a class's colour, which is the same in every picture."""
    return COLOURS[label] if label < len(COLOURS) else _palette()[label % _MOST_COLOURS]


def _overlaps(box: Sequence[float], others: np.ndarray) -> np.ndarray:
    low = np.maximum(box[:2], others[:, :2])
    high = np.minimum(box[2:], others[:, 2:])
    return (high - low).clip(min=0).prod(axis=1)


def _captions(
    size: tuple[int, int], boxes: np.ndarray, texts: Sequence[str]
) -> dict[int, np.ndarray]:
    """Return by box the places of the captions that hide nothing; none, if that is too few of
    them."""
    sides = boxes[:, 2:] - boxes[:, :2]
    places = dict[int, np.ndarray]()
    for index, text in enumerate(texts if len(texts) <= 60 else ()):
        height = int(np.clip(sides[index].min() / 4, 11, max(max(size) // 45, 11))) + 3
        width = font_for(text, height - 3).getlength(text) + 4
        x = max(min(boxes[index, 0], size[0] - width), 0)
        y = max(boxes[index, 1] - height, 0)
        place = np.array([x, y, x + width, y + height])
        hides = (_overlaps(place.tolist(), boxes) > 0.3 * sides.prod(axis=1)).any()
        collides = _overlaps(place.tolist(), np.reshape([*places.values()], (-1, 4))).any()
        if not (hides or collides or (width > 3 * sides[index, 0] and len(texts) > 3)):
            places[index] = place
    return places if len(places) >= 0.75 * len(texts) else {}


def _write(pen: ImageDraw.ImageDraw, place: Sequence[float], text: str, label: int) -> None:
    pen.rectangle(place, fill=colour_of(label))
    font = font_for(text, round(place[3] - place[1]) - 3)
    pen.text((place[0] + 2, place[1]), text, fill="white", font=font)


def _legend(
    pen: ImageDraw.ImageDraw, size: tuple[int, int], boxes: np.ndarray, entries: dict[int, str]
) -> None:
    """Draw a legend in the corner where it hides least, in as many columns as it needs."""
    height = max(11, max(size) // 70) + 3
    rows = min(max(size[1] // height, 1), len(entries))
    width = max(font_for(text, height - 3).getlength(text) for text in entries.values()) + 4
    wide = width * math.ceil(len(entries) / rows)
    tall = height * rows
    corners = [(x, y) for y in (0, size[1] - tall) for x in (0, max(size[0] - wide, 0))]
    x, y = min(corners, key=lambda at: _overlaps((*at, at[0] + wide, at[1] + tall), boxes).sum())
    for number, (label, text) in enumerate(entries.items()):
        column, row = divmod(number, rows)
        left, top = x + column * width, y + row * height
        _write(pen, (left, top, left + width, top + height), text, label)


def draw_line(image: Image.Image, ends: np.ndarray, name: str) -> None:
    """Draw a named line onto the image. Its (2, 2) `ends` are in shares of that."""
    pen = ImageDraw.Draw(image)
    points = ends * image.size
    width = max(max(image.size) // 400, 2)
    pen.line(points.ravel().tolist(), "black", width + 2)
    pen.line(points.ravel().tolist(), "yellow", width)
    text = legible(name, None)
    font = font_for(text, max(max(image.size) // 60, 11))
    x, y = points.mean(axis=0).clip(0, image.size).tolist()
    pen.text((x + 2 * width, y), text, "yellow", font, stroke_width=1, stroke_fill="black")


def draw_boxes(
    image: Image.Image,
    boxes: np.ndarray,
    labels: Sequence[int],
    texts: Sequence[str],
    names: Sequence[str] | None = None,
    frames: bool = True,
) -> Image.Image:
    """Return a copy with (n, 4) boxes, given as corners in shares of the image. The first is on
    top. Where captions would hide objects, a legend of the classes' `names` takes their place.
    Without `frames`, only the captions are drawn."""
    image = image.copy()
    pen = ImageDraw.Draw(image)
    pixels = np.reshape(boxes, (-1, 4)) * (image.size * 2)
    for box, label in zip(pixels[::-1], labels[::-1], strict=True) if frames else ():
        width = np.clip((box[2:] - box[:2]).min() / 10, 1, max(2, max(image.size) // 400))
        pen.rectangle(box.tolist(), outline=colour_of(label), width=int(width))
    if not any(texts):
        return image
    texts = [legible(text, label) for text, label in zip(texts, labels, strict=True)]
    places = _captions(image.size, pixels, texts)
    for index, place in places.items():
        _write(pen, place.tolist(), texts[index], labels[index])
    bare = {labels[i]: texts[i] for i in range(len(texts)) if i not in places}
    if bare:
        entries = {k: legible(names[k], k) if names else bare[k] for k in sorted(bare)}
        _legend(pen, image.size, pixels, entries)
    return image


def close_up(image: Image.Image, objects: Objects, side: int) -> Image.Image:
    """Return the surroundings of some objects in the image, with their boxes drawn."""
    around = np.append(objects.boxes[:, :2].min(axis=0), objects.boxes[:, 2:].max(axis=0))
    reach = max(*sides(around), _LEAST_REACH)
    low = (centres(around) - reach).clip(min=0).astype(int).tolist()
    high = np.minimum(centres(around) + reach, image.size).astype(int).tolist()
    shares = objects.moved(Affine.between([*low, *high], whole(UNIT))).boxes
    part = fit(image.crop((*low, *high)), side)
    return draw_boxes(part, shares, objects.labels.tolist(), [""] * len(objects))


def beside(left: Image.Image, right: Image.Image) -> Image.Image:
    pair = Image.new("RGB", (left.width + _GAP + right.width, left.height), "white")
    pair.paste(left)
    pair.paste(right, (left.width + _GAP, 0))
    return pair


def save_image(image: Image.Image, path: Path) -> None:
    with replacing(path) as file:
        image.save(file, "JPEG" if path.suffix == ".jpg" else "PNG", quality=92)


def save_sheet(tiles: Sequence[tuple[Image.Image, str]], columns: int, path: Path) -> None:
    """Save a grid of images, each above its caption."""
    width = max(image.width for image, _ in tiles) + 8
    height = max(image.height for image, _ in tiles) + 28
    columns = min(columns, len(tiles))
    sheet = Image.new("RGB", (columns * width, math.ceil(len(tiles) / columns) * height), "white")
    pen = ImageDraw.Draw(sheet)
    for index, (image, caption) in enumerate(tiles):
        x, y = index % columns * width + 4, index // columns * height + 4
        sheet.paste(image, (x, y))
        caption = legible(caption, None)
        font = font_for(caption, 12)
        while len(caption) > 1 and font.getlength(caption) > width - 8:
            caption = caption[:-2] + "…"
        pen.text((x, y + image.height + 3), caption, fill="black", font=font)
    save_image(sheet, path)


def spread(count: int, most: int) -> list[int]:
    """Return up to `most` indices, evenly spaced below `count`."""
    return sorted({int(index) for index in np.linspace(0, count - 1, min(count, most))})


@contextmanager
def figure(panels: int, columns: int, size: tuple[float, float]) -> Iterator[tuple[Any, list[Any]]]:
    """Give a figure and its axes, each of `size` inches. Text in it is never read as a formula."""
    import matplotlib
    from matplotlib.figure import Figure

    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    style = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
        yield canvas, [canvas.add_subplot(rows, columns, i + 1) for i in range(panels)]


def log_scale(axis: Any) -> None:
    """Make a matplotlib axis logarithmic, with ticks that need no formula."""
    from matplotlib.ticker import NullFormatter

    low, high = axis.get_data_interval()
    if high > 20 * low > 0:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def save_figure(canvas: Any, path: Path) -> None:
    with replacing(path) as file:
        canvas.savefig(file, format="png")


def draw_outlines(image: Image.Image, objects: Objects, size: Size) -> Image.Image:
    """Return a copy on which each outline is tinted, with a solid rim. The first is on top."""
    image = image.copy()
    shown = objects.resized(size, image.size)
    rim_width = max(max(image.size) // 700, 1)
    for outline, label in zip(shown.each_outline()[::-1], shown.labels[::-1], strict=True):
        if outline and (cutout := outline.cutout(image.size)).pixels.size:
            inside = Image.fromarray(np.pad(cutout.pixels, rim_width)).convert("L")
            core = np.asarray(inside.filter(ImageFilter.MinFilter(2 * rim_width + 1))) > 0
            opacity = Image.fromarray(np.where(core, np.uint8(_TINT), np.asarray(inside)))
            corner = cutout.left - rim_width, cutout.top - rim_width
            image.paste(colour_of(label), corner, opacity)
    return image


def draw_shapes(image: Image.Image, objects: Objects, size: Size) -> Image.Image:
    """Return a copy with all that the objects have besides their boxes. An object's single points
    have a colour each, so that a swap shows."""
    image = image.copy() if objects.outlines is None else draw_outlines(image, objects, size)
    pen = ImageDraw.Draw(image)
    width = max(max(image.size) // 400, 2)
    for shapes in (objects.resized(size, image.size).extras or {}).values():
        for shape, label in zip(shapes[::-1], objects.labels[::-1], strict=True):
            for number, stroke in enumerate(shape.strokes() if shape else ()):
                if len(stroke) > 1:
                    pen.line(stroke.ravel().tolist(), colour_of(label), width)
                elif len(stroke):
                    pen.circle(stroke[0].tolist(), 2 * width, colour_of(number), "white")
    return image


def _with_track_ids(image: Image.Image, shares: np.ndarray, objects: Objects) -> Image.Image:
    """Write each track's number inside its box, where it fits even if the captions do not."""
    assert objects.track_ids is not None
    pen = ImageDraw.Draw(image)
    height = max(11, max(image.size) // 60) + 3
    corners = (shares[:, :2] * image.size).tolist()
    for (x, y), key, label in zip(corners, objects.track_ids, objects.labels, strict=True):
        if key != NO_TRACK:
            text = f"#{key}"
            width = font_for(text, height - 3).getlength(text) + 4
            _write(pen, (x, y, x + width, y + height), text, label)
    return image


def draw_objects(image: Image.Image, objects: Objects, size: Size) -> Image.Image:
    """Return a copy with the objects, whose boxes are for the image at `size`."""
    labels = objects.labels.tolist()
    texts = list(map(legible, objects.names, labels))
    if objects.scores is not None:
        texts = [f"{text} {score:.2f}" for text, score in zip(texts, objects.scores, strict=True)]
    shares = objects.clipped(whole(size)).resized(size, UNIT).boxes
    if objects.outlines is not None or objects.extras:
        image = draw_shapes(image, objects, size)
    frames = not all(objects.shapes(ROTATED))  # upright boxes would hide the rotated ones
    image = draw_boxes(image, shares, labels, texts, objects.class_names, frames)
    return image if objects.track_ids is None else _with_track_ids(image, shares, objects)
