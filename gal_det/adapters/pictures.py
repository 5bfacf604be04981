"""Drawing boxes, sheets of samples and plots."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from gal_det.adapters.fonts import font_for, legible
from gal_det.files import replacing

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


def fit(image: Image.Image, side: int) -> Image.Image:
    """Scaled so that its longer side is `side`."""
    width, height = (max(round(extent * side / max(image.size)), 1) for extent in image.size)
    return image.resize((width, height), Image.Resampling.BILINEAR)


def draw_boxes(
    image: Image.Image, boxes: np.ndarray, labels: Sequence[int], texts: Sequence[str]
) -> Image.Image:
    """A copy with (n, 4) boxes, given as corners in shares of the image. The first is on top."""
    image = image.copy()
    pen = ImageDraw.Draw(image)
    pixels = (boxes * (image.size * 2)).tolist()
    for box, label in zip(pixels[::-1], labels[::-1], strict=True):
        pen.rectangle(
            box, outline=COLOURS[label % len(COLOURS)], width=max(2, max(image.size) // 400)
        )
    for (x, y, *_), label, text in reversed(list(zip(pixels, labels, texts, strict=True))):
        font = font_for(text, max(11, max(image.size) // 50))
        width, height = font.getlength(text) + 4, font.size + 3
        x, y = max(min(x, image.width - width), 0), max(y - height, 0)
        pen.rectangle((x, y, x + width, y + height), fill=COLOURS[label % len(COLOURS)])
        pen.text((x + 2, y), text, fill="white", font=font)
    return image


def save_image(image: Image.Image, path: Path) -> None:
    with replacing(path) as file:
        image.save(file, "JPEG" if path.suffix == ".jpg" else "PNG", quality=92)


def save_sheet(tiles: Sequence[tuple[Image.Image, str]], columns: int, path: Path) -> None:
    """A grid of images, each above its caption."""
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
    """Up to `most` indices, evenly spaced below `count`."""
    return sorted({int(index) for index in np.linspace(0, count - 1, min(count, most))})


@contextmanager
def figure(panels: int, columns: int, size: tuple[float, float]) -> Iterator[tuple[Any, list[Any]]]:
    """A figure and its axes, each of `size` inches. Text in it is never read as a formula."""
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
