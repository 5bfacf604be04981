"""A trained detector's stages: how an image is prepared for it, and what follows it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from gal_det.pipeline.box_refiner import BoxRefiner
from gal_det.pipeline.ensemble import KeptParts, read_parts
from gal_det.pipeline.heads import HEADS
from gal_det.pipeline.heads.head import ObjectHead
from gal_det.pipeline.resizing import Resizing, fitted_size
from gal_det.pipeline.tiles import Tiling
from gal_det.structures.geometry import Size

Levels = tuple[float, float]  # the values that become black and white
LOOK_DETAIL = 3.0  # the usual `MODEL.SECOND_LOOK.DETAIL`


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
    refiner: BoxRefiner | None = None
    heads: tuple[ObjectHead, ...] = ()
    boxes_from_masks: bool = False
    kept: KeptParts = ()
    crop_detail: float = LOOK_DETAIL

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
            BoxRefiner(**facts["second_look"], kept=kept) if "second_look" in facts else None,
            tuple(x.of(size, facts) for x in HEADS if (size := facts.get(f"{x.name}_size"))),
            facts.get("boxes_from_masks", False),
            kept,
            facts.get("crop_detail", LOOK_DETAIL),
        )

    @property
    def facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"mean": list(self.mean), "std": list(self.std)}
        if self.tiling:
            facts["tiling"] = asdict(self.tiling)
            del facts["tiling"]["screening"]  # only a quick model has it
        elif self.frame:
            facts["width"], facts["height"] = self.frame
        else:
            facts["shorter_side"], facts["longest_side"] = self.sides
        if self.levels:
            facts["levels"] = list(self.levels)
        if self.resizing:
            facts["resizing"] = asdict(self.resizing)
        if self.refiner:
            facts["second_look"] = asdict(self.refiner)
            del facts["second_look"]["kept"]
        if self.kept:
            facts["kept"] = [part._asdict() for part in self.kept]
        for head in self.heads:
            facts |= head.facts | {"boxes_from_masks": self.boxes_from_masks}
        if self.crop_detail != LOOK_DETAIL:
            facts["crop_detail"] = self.crop_detail
        return facts

    @property
    def only_size(self) -> Size | None:
        """Return the size of the model's input, if that is always the same."""
        return (self.tiling.size, self.tiling.size) if self.tiling else self.frame

    @property
    def suppresses_boxes(self) -> bool:
        """Tell whether the refiner finds the duplicates by their boxes, since no head does."""
        return not any(head.suppresses for head in self.heads)

    def uses_refiner(self, weight: float) -> bool:
        """Tell whether the refiner runs, if the newest classes take this share of it."""
        return bool(self.refiner and (weight or any(part.look_weight for part in self.kept)))

    def input_size(self, size: Size) -> Size:
        """Return what an image is resized to. Tiles are resized one by one."""
        fitted = self.resizing.fitted if self.resizing else fitted_size
        return size if self.tiling else self.frame or fitted(size, *self.sides)

    def look_size(self, size: Size) -> Size:
        """Return the size of the image that crops are cut from. That is the image's own, or a
        whole fraction of it where the image has far more detail than a crop could show."""
        scale = math.sqrt(math.prod(self.input_size(size)) / math.prod(size))
        if self.tiling:
            scale = self.tiling.scale_of(size)
        divisor = max(int(1 / (self.crop_detail * scale)), 1)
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
