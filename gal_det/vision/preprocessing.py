"""How an image is prepared for a trained detector."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from gal_det.vision.geometry import Size
from gal_det.vision.kept import KeptParts, read_parts
from gal_det.vision.looking import Looking
from gal_det.vision.resizing import Resizing, fitted_size
from gal_det.vision.tiles import Tiling

Levels = tuple[float, float]  # the values that become black and white
_LOOK_DETAIL = 3  # the second look gets at least this many times the detector's resolution


def levels_of(values: Sequence[float]) -> Levels | None:
    return (values[0], values[1]) if values else None


@dataclass(frozen=True)
class Preprocessing:
    mean: tuple[float, ...]
    std: tuple[float, ...]
    sides: tuple[int, int]  # the shorter side, and the longest
    frame: Size | None = None  # every image is stretched to this, in place of `sides`
    tiling: Tiling | None = None  # in place of both
    levels: Levels | None = None  # for images of more than 8 bits
    resizing: Resizing | None = None  # in place of the quicker usual way
    looking: Looking | None = None  # for a model that takes a second look
    mask_size: int = 0  # for a model that gives masks, the side of the crops that it gets
    boxes_from_masks: bool = False
    kept: KeptParts = ()

    @classmethod
    def of(cls, facts: Mapping[str, Any]) -> "Preprocessing":
        """Read it as checkpoints and exported files store it."""
        kept = read_parts(facts.get("kept", ()))
        return cls(
            tuple(facts["mean"]),
            tuple(facts["std"]),
            (facts.get("shorter_side", 0), facts.get("longest_side", 0)),
            (facts["width"], facts["height"]) if "width" in facts else None,
            Tiling(**facts["tiling"]) if "tiling" in facts else None,
            levels_of(facts.get("levels", ())),
            Resizing(**facts["resizing"]) if "resizing" in facts else None,
            Looking(**facts["second_look"], kept=kept) if "second_look" in facts else None,
            facts.get("mask_size", 0),
            facts.get("boxes_from_masks", False),
            kept,
        )

    @property
    def facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"mean": list(self.mean), "std": list(self.std)}
        if self.tiling:
            facts["tiling"] = asdict(self.tiling)
        elif self.frame:
            facts["width"], facts["height"] = self.frame
        else:
            facts["shorter_side"], facts["longest_side"] = self.sides
        if self.levels:
            facts["levels"] = list(self.levels)
        if self.resizing:
            facts["resizing"] = asdict(self.resizing)
        if self.looking:
            facts["second_look"] = asdict(self.looking)
            del facts["second_look"]["kept"]
        if self.kept:
            facts["kept"] = [part._asdict() for part in self.kept]
        if self.mask_size:
            facts["mask_size"] = self.mask_size
            facts["boxes_from_masks"] = self.boxes_from_masks
        return facts

    @property
    def only_size(self) -> Size | None:
        """Return the size of the model's input, if that is always the same."""
        return (self.tiling.size, self.tiling.size) if self.tiling else self.frame

    def uses_look(self, weight: float) -> bool:
        """Tell whether the second look runs, if the newest classes take this share of it."""
        return bool(self.looking and (weight or any(part.look_weight for part in self.kept)))

    def input_size(self, size: Size) -> Size:
        """Return what an image is resized to. Tiles are resized one by one."""
        fitted = self.resizing.fitted if self.resizing else fitted_size
        return size if self.tiling else self.frame or fitted(size, *self.sides)

    def look_size(self, size: Size) -> Size:
        """Return the size at which the second look reads an image. That is the image's own, or a
        whole fraction of it where the image has far more detail than a crop could show."""
        scale = math.sqrt(math.prod(self.input_size(size)) / math.prod(size))
        if self.tiling:
            scale = self.tiling.scale_of(size)
        divisor = max(int(1 / (_LOOK_DETAIL * scale)), 1)
        return math.ceil(size[0] / divisor), math.ceil(size[1] / divisor)

    def inputs_of(self, size: Size) -> int:
        """Return how many inputs the detector gets of an image: its tiles, or one."""
        return self.tiling.count(size) if self.tiling else 1

    def as_processor(self) -> dict[str, object]:
        """Return the settings with which a processor of transformers does the same."""
        size = dict(zip(("shortest_edge", "longest_edge"), self.sides, strict=True))
        if self.only_size:
            size = dict(zip(("width", "height"), self.only_size, strict=True))
        scale = {
            "image_mean": [x / 255 for x in self.mean],
            "image_std": [x / 255 for x in self.std],
        }
        steps = {"do_resize": True, "do_rescale": True, "do_normalize": True, "pad_size": None}
        return {"size": size, "rescale_factor": 1 / 255, **steps, **scale}
