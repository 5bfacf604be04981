"""Outlines for objects that have only boxes."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from gal_det.checkpoint.hub import SAM
from gal_det.checkpoint.pretrained.segmenter import Segmenter
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.contours import for_editing
from gal_det.data.images.outline_column import packed
from gal_det.data.images.outlines import Runs
from gal_det.engine.console import telling
from gal_det.engine.hardware import choose_device
from gal_det.evaluation.matching import assign
from gal_det.structures.geometry import ious
from gal_det.structures.objects import Objects, Threshold

log = logging.getLogger(__name__)

_FEWEST_PAIRS = 5  # of a box and its label, to tell whether redrawing helps


@dataclass(frozen=True)
class Outliner:
    segmenter: Segmenter
    redraws: bool = False  # each box is drawn again around its outline

    @classmethod
    def of(cls, source: str | bool, device: str = "auto") -> "Outliner":
        """Load SAM 2 from a folder or a hub id, or for True its smallest model."""
        return cls(Segmenter(source if isinstance(source, str) else SAM, choose_device(device)))

    def outlined(self, image: Image.Image, objects: Objects, threshold: Threshold = 0.0) -> Objects:
        """Give an outline to each object that reaches the threshold, and has none."""
        outlines = objects.each_outline()
        is_bare = np.array([each is None for each in outlines], bool)
        if objects.crowd is not None:
            is_bare &= ~objects.crowd
        rows = np.flatnonzero(is_bare & objects.reach(threshold))
        boxes = objects.boxes.astype(float)
        cutouts = self.segmenter.cutouts(image, boxes[rows]) if len(rows) else ()
        for row, cutout in zip(rows, cutouts, strict=True):
            if cutout.pixels.any():
                outlines[row] = outline = Runs.of_cutout(cutout)
                if self.redraws:
                    boxes[row] = outline.box
        return replace(objects, boxes=boxes).with_outlines(outlines)

    def checked_on(self, examples: BoxSet, found: list[Objects]) -> "Outliner":
        """Redraw boxes if that brings those `found` closer to their labels, by more than twice the
        mean gain's standard error."""
        redrawing = replace(self, redraws=True)
        gains = []
        for index, objects in enumerate(found):
            truth = examples[index].without_crowds().boxes
            before = ious(objects.boxes, truth)
            after = ious(redrawing.outlined(examples.image(index), objects).boxes, truth)
            matches = assign(before, np.array([0.5]))[:, 0]
            rows = np.flatnonzero(matches >= 0)
            gains += (after - before)[rows, matches[rows]].tolist()
        if len(gains) < _FEWEST_PAIRS:
            log.info("Boxes stay as they are: too few were found in the examples to check that")
            return self
        gain = np.mean(gains)
        helps = gain > 2 * np.std(gains, ddof=1) / np.sqrt(len(gains))
        log.info(
            "Boxes %s: on %d objects of the examples, redrawing changes the IoU by %+.3f",
            *("are drawn around their outlines" if helps else "stay as they are", len(gains), gain),
        )
        return redrawing if helps else self

    def with_outlines(self, data: BoxSet) -> BoxSet:
        """Return a labelled set with an outline in each box. The boxes do not change."""
        outlines = []
        for index in telling("Outlining", range(len(data)), len(data)):
            before = data[index]
            after = self.outlined(data.image(index, data.size(index)), before)
            for own, new in zip(before.each_outline(), after.each_outline(), strict=True):
                outlines.append(own or (new and for_editing(new, data.size(index))))
        column = packed(outlines)
        is_new = column.is_drawn & ~data.is_outlined
        areas = np.where(is_new, [column.area(row) for row in range(len(outlines))], data.areas)
        return replace(data, outlines=column, areas=areas)
