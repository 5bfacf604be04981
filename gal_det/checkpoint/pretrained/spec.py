"""What it takes to build a published detector again, without its folder."""

import json
import math
from contextlib import suppress
from dataclasses import asdict, dataclass

from gal_det.checkpoint.pretrained.families import FAMILIES, Family
from gal_det.config.layers import PIXEL_KEYS, SIZE_KEYS
from gal_det.config.values import Values
from gal_det.data.reading.text import Document
from gal_det.errors import UserError
from gal_det.structures.geometry import Size


@dataclass(frozen=True)
class Spec:
    source: str
    config: Document  # config.json, without the classes
    processor: Document  # preprocessor_config.json, with the library's defaults
    # The names that stand for one tensor. A config does not tell: the library ties some layers'
    # heads, unless the file has a tensor for each.
    ties: list[list[str]]

    @classmethod
    def of_text(cls, text: str) -> "Spec":
        try:
            return cls(**json.loads(text))
        except (ValueError, TypeError) as error:
            raise UserError(
                'MODEL.PRETRAINED_SPEC is written by a run, and this one is damaged. Set it to "".'
            ) from error

    def as_text(self) -> str:
        return json.dumps(asdict(self))

    @property
    def kind(self) -> str:
        return self.config["model_type"]

    @property
    def family(self) -> Family:
        return FAMILIES[self.kind]

    @property
    def stride(self) -> int:
        return self.family.stride(self.config)

    @property
    def queries(self) -> int:
        is_two_stage = self.config.get("two_stage")
        return self.config["two_stage_num_proposals" if is_two_stage else "num_queries"]

    @property
    def pixel_scale(self) -> tuple[tuple[float, ...], ...]:
        """Return the mean and the deviation, of 0..255."""
        own = self.processor
        unit = 1 / own["rescale_factor"] if own["do_rescale"] else 1
        pair = (own["image_mean"], own["image_std"]) if own["do_normalize"] else (0, 1)
        triples = (each if isinstance(each, list) else [each] * 3 for each in pair)
        return tuple(tuple(round(unit * x, 6) for x in triple) for triple in triples)

    def check_scale(self) -> None:
        with suppress(TypeError, ZeroDivisionError):
            if all(len(own) == 3 and math.isfinite(sum(own)) for own in self.pixel_scale):
                return
        raise UserError(
            f"In the preprocessor_config.json of {self.source}, image_mean and image_std must be"
            " three numbers each, and rescale_factor a positive one."
        )

    def _size(self, first: str, second: str) -> Size | None:
        own = self.processor
        if not own["do_resize"] or (own.get("do_pad") and own.get("pad_size")):
            return None
        pair = own["size"].get(first), own["size"].get(second)
        return pair if all(pair) else None

    @property
    def frame(self) -> Size | None:
        """Return the one size to which its processor stretches every image, if there is one."""
        return self._size("width", "height")

    @property
    def sides(self) -> Size | None:
        """Return the shorter and the longest side, if its processor keeps an image's shape."""
        return self._size("shortest_edge", "longest_edge")

    def check_size(self) -> None:
        if not (self.frame or self.sides):
            raise UserError(
                f"The processor of {self.source} pads images or does not resize them, which gal-det"
                " cannot follow. To fine-tune it, set INPUT.FRAME WIDTH,HEIGHT."
            )

    @property
    def config_keys(self) -> Values:
        """Return what it decides in our config: the model, the input size and the pixel scale."""
        shorter, longest = self.sides or (800, 1333)
        return {
            "MODEL.PRETRAINED": self.source,
            "MODEL.PRETRAINED_SPEC": self.as_text(),
            **dict(zip(SIZE_KEYS, ((shorter,), shorter, longest, longest), strict=True)),
            "INPUT.FRAME": self.frame or (),
            "INPUT.TILE.SIZE": 0,
            **dict(zip(PIXEL_KEYS, self.pixel_scale, strict=True)),
            "MODEL.PIXELS_GIVEN": True,
            "MODEL.BACKBONE.FREEZE_ANY": False,
        }
