"""The one HTML page, for a run and for a comparison: self-contained, and with all text escaped."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from PIL import Image

from gal_det.errors import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    source: str  # a data URL
    caption: str = ""

    @classmethod
    def of_bytes(cls, data: bytes, kind: str, caption: str = "") -> "Picture":
        return cls(f"data:image/{kind};base64,{base64.b64encode(data).decode()}", caption)

    @classmethod
    def of_image(cls, image: Image.Image, caption: str) -> "Picture":
        image.save(file := io.BytesIO(), "JPEG", quality=85, subsampling=0)
        return cls.of_bytes(file.getvalue(), "jpeg", caption)

    @classmethod
    def of_figure(cls, canvas: "Figure") -> "Picture":
        canvas.savefig(file := io.BytesIO(), format="png")
        return cls.of_bytes(file.getvalue(), "png")


@dataclass(frozen=True)
class PageTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = ()  # the columns after the first that hold text, not numbers
    bars: Sequence[float] = ()  # per row, from 0 to 1
    shades: Sequence[Sequence[float]] = ()  # per cell after the first, from 0 to 1


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    table: PageTable | None = None
    pictures: Sequence[Picture] = ()
    link: str = ""  # to another of our pages, from the title
    headline: str = ""  # a sentence for the top of the page


def render(
    title: str, verdict: str, advice: Sequence[str], sections: Sequence[Section], config: str
) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader("gal_det"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        title=title, verdict=verdict, advice=advice, sections=sections, config=config
    )
