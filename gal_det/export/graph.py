"""The pipeline for one image of any size, as a module that PyTorch traces into an ONNX graph.

It calls the pipeline's own functions, on tensors. Each network, and the cutting of crops, stands in
the graph as one node, which `linking.py` fills in.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.onnx.ops import symbolic, symbolic_multi_out

from gal_det.data.facts import Facts
from gal_det.export.linking import CROPS, DOMAIN, OPSET
from gal_det.pipeline.box_refiner import BoxRefiner, ScoredBoxes, blended
from gal_det.pipeline.crops import inside, parts_inside, replaced
from gal_det.pipeline.ensemble import setting_for
from gal_det.pipeline.heads.head import BOXES
from gal_det.pipeline.networks import MAIN
from gal_det.pipeline.nms import ALL_ROWS
from gal_det.pipeline.pipeline import Pipeline
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.pipeline.resizing import Resizing
from gal_det.structures.arrays import twice
from gal_det.structures.objects import Threshold, is_valid

Examples = dict[str, Sequence[Tensor]]  # each network's outputs for some input

_FILTERS: dict[str, dict[str, Any]] = {
    "nearest-exact": {"mode": "nearest", "nearest_mode": "round_prefer_ceil"},
    "bilinear": {"mode": "linear"},
    "bicubic": {"mode": "cubic"},
}
_ANTIALIAS = {"antialias": 1, "exclude_outside": 1, "cubic_coeff_a": -0.5}


def _operator(name: str, *inputs: Tensor | None, like: Tensor, **attributes: Any) -> Tensor:
    """Add one of ONNX's own operators. The tracer takes its result to be `like` this tensor."""
    return symbolic(name, inputs, attributes, dtype=like.dtype, shape=like.shape, version=OPSET)


def _size_of(planes: Tensor) -> Tensor:
    """Return the width and the height of (1, 3, H, W) pixels."""
    return (
        _operator("Shape", planes, like=torch.zeros(2, dtype=torch.int64), start=2).flip(0).double()
    )


def _resized(planes: Tensor, size: Tensor, how: Resizing) -> Tensor:
    """Resize (1, 3, H, W) pixels. As in Pillow, the width comes first, and each pass is rounded."""
    is_smooth = how.antialias and how.interpolation != "nearest-exact"
    attributes = _FILTERS[how.interpolation] | (_ANTIALIAS if is_smooth else {})
    planes = planes.float()
    for step in (torch.stack([size[0], _size_of(planes)[1]]), size):
        shape = torch.cat([torch.tensor([1, 3]), step.flip(0).long()])
        planes = _operator("Resize", planes, None, None, shape, like=planes, **attributes)
        planes = (planes + 0.5).floor().clamp(0, 255) if how.antialias else planes
    return planes


def _input_size(how: Preprocessing, size: Tensor) -> Tensor:
    """Do as `Preprocessing.input_size`."""
    if how.frame:
        return torch.tensor(how.frame).double()
    shorter, longest = how.sides
    low = size.min()
    high = size.max()
    exact = (longest * low / high).clamp(max=shorter)
    rounded = exact.round().clamp(min=1)
    if not how.resizing:
        return (size * rounded / low).floor().clamp(max=2 * longest)
    fitted = torch.where(size == low, rounded, (size * exact / low).floor())
    return torch.where(exact.round() == low, size, fitted)


def _look_size(how: Preprocessing, size: Tensor, input_size: Tensor) -> Tensor:
    """Do as `Preprocessing.look_size`."""
    scale = (input_size.prod() / size.prod()).sqrt()
    return (size / (1 / (how.crop_detail * scale)).floor().clamp(min=1)).ceil()


def _call(name: str, examples: Examples, *inputs: Tensor) -> Sequence[Tensor]:
    """Add the node that stands for a network. Its outputs have a row for each of the input's."""
    return symbolic_multi_out(
        f"{DOMAIN}::{name}",
        [inputs[0].float(), *inputs[1:]],
        dtypes=[each.dtype for each in examples[name]],
        shapes=[[inputs[0].shape[0], *each.shape[1:]] for each in examples[name]],
        version=1,
    )


def _rows_where(is_kept: Tensor, *columns: Tensor) -> list[Tensor]:
    rows = is_kept.nonzero()[:, 0]
    return [column.index_select(0, rows) for column in columns]


def _best_first(*columns: Tensor) -> list[Tensor]:
    """Order the rows by the second column, which has the scores."""
    order = columns[1].argsort(descending=True)
    return [column.index_select(0, order) for column in columns]


def _with_spare(boxes: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Add a box, since a network takes no empty batch."""
    spare_box = torch.tensor([[0.0, 0, 1, 1]])
    return torch.cat([boxes, spare_box]), torch.cat([labels, labels.new_zeros(1)])


class _GraphCrops:
    """The `CropSource` of a graph."""

    def __init__(self, planes: Tensor) -> None:
        self._planes = planes
        self.sizes = _size_of(planes).float()[None]

    def crops(self, windows: Tensor, size: int) -> Tensor:
        parts = parts_inside(windows, self.sizes, size)
        inputs = self._planes, windows, parts, torch.arange(size) + 0.5
        shape = windows.shape[0], 3, size, size
        return symbolic(f"{DOMAIN}::{CROPS}", inputs, dtype=torch.float32, shape=shape, version=1)


class ClassifierGraph(nn.Module):
    """(H, W, 3) bytes in, and a score for each class out."""

    def __init__(self, facts: Facts, examples: Examples) -> None:
        super().__init__()
        self.size, self.share = (
            facts["preprocessing"]["size"],
            facts["preprocessing"]["centre_crop"],
        )
        self.examples = examples
        self.output_names = ["scores"]

    def forward(self, image: Tensor) -> Tensor:
        planes = image.permute(2, 0, 1)[None]
        if self.share:
            size = _size_of(planes)
            start = ((size - size.min() * self.share) / 2).round()
            ends = start.long(), (size - start).long(), torch.tensor([3, 2])
            planes = _operator("Slice", planes, *ends, like=planes)
        pixels = _resized(planes, torch.tensor([self.size] * 2).double(), Resizing())
        return _call(MAIN, self.examples, pixels)[0][0]


class DetectorGraph(nn.Module):
    """(H, W, 3) bytes in, and the objects that reach the `threshold` out, best first."""

    def __init__(self, facts: Facts, examples: Examples, threshold: Threshold) -> None:
        super().__init__()
        self.pipeline = Pipeline(facts, {name: partial(_call, name, examples) for name in examples})
        self.thresholds = np.broadcast_to(threshold, len(facts["class_names"])).tolist()
        self.output_names = ["boxes", "scores", "labels"]
        for head in self.pipeline.how.heads:
            arrays = head.decode(examples[head.name][0][:1], torch.ones(1, 4))
            self.output_names += [name for name in arrays if name != BOXES]

    def _detected(self, planes: Tensor, input_size: Tensor) -> list[Tensor]:
        """Return the valid boxes, scores and labels, in the pixels of the detector's input."""
        pixels = _resized(planes, input_size, self.pipeline.how.resizing or Resizing())
        scores, labels, boxes = self.pipeline.networks[MAIN](pixels)
        # Their number may depend on the image's size, so the tracer must not assume any.
        count: Any = _operator("Size", scores, like=labels.new_zeros(())).item()
        torch._check(count >= 0)
        torch._check(count < 2**31)
        boxes, scores, labels = (
            _operator("Squeeze", x, labels.new_zeros(1), like=x.new_empty(count, *x.shape[2:]))
            for x in (boxes, scores, labels)
        )
        boxes = inside(boxes, input_size.float())
        is_kept = is_valid(boxes, scores, labels, self.pipeline.class_names)
        return _rows_where(is_kept, boxes, scores, labels)

    def _refined(self, refiner: BoxRefiner, source: _GraphCrops, *found: Tensor) -> list[Tensor]:
        is_chosen = refiner.is_chosen(found[1], found[2])
        boxes, scores, labels = _rows_where(is_chosen, *found)
        network = self.pipeline.networks[refiner.name]
        new_boxes, by_class = refiner.predict(network, source, *_with_spare(boxes, labels))
        refined = ScoredBoxes(new_boxes[:-1], by_class[:-1].gather(1, labels[:, None])[:, 0])
        weights = setting_for(refiner.kept, "look_weight", float(self.pipeline.look_weight), labels)
        blocks = ALL_ROWS if self.pipeline.how.suppresses_boxes else ()
        chosen = *blended(ScoredBoxes(boxes, scores), refined, labels, weights, blocks), labels
        others = _rows_where(~is_chosen, *found)
        return _best_first(*(torch.cat(pair) for pair in zip(chosen, others, strict=True)))

    def _shown(self, *columns: Tensor) -> list[Tensor]:
        """Keep the rows of boxes, scores, labels and more that reach their threshold."""
        _, scores, labels, *_ = columns
        least = torch.tensor(self.thresholds, dtype=torch.float32)[labels]
        return _rows_where(scores >= least, *columns)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        how = self.pipeline.how
        planes = image.permute(2, 0, 1)[None]
        size = _size_of(planes)
        input_size = _input_size(how, size)
        look_size = _look_size(how, size, input_size)
        source = _GraphCrops(_resized(planes, look_size, Resizing()))
        boxes, scores, labels = self._detected(planes, input_size)
        boxes = boxes * twice(look_size / input_size).float()
        if self.pipeline.refiner:
            boxes, scores, labels = self._refined(
                self.pipeline.refiner, source, boxes, scores, labels
            )
        boxes, scores, labels = self._shown(boxes, scores, labels)

        to_image = twice(size / look_size).float()
        takes_head_boxes = setting_for(how.kept, "boxes_from_masks", how.boxes_from_masks, labels)
        final_boxes, fields = boxes, []
        for head in how.heads:
            network = self.pipeline.networks[head.name]
            more_boxes, more_labels = _with_spare(boxes, labels)
            arrays = head.predict(network, source, more_boxes, more_labels)
            if head.suppresses:
                more_scores = torch.cat([scores, scores.new_zeros(1)])
                scores = head.rescored(arrays, more_scores, more_labels, ALL_ROWS)[:-1]
            if BOXES in arrays:
                own = replaced(boxes, arrays.pop(BOXES)[:-1], source.sizes)
                final_boxes = torch.where(takes_head_boxes[:, None], own, boxes)
            fields += [x[:-1] for x in head.rescaled(arrays, to_image[:2]).values()]
        columns = final_boxes * to_image, scores, labels, *fields
        return columns if how.suppresses_boxes else (*_best_first(*self._shown(*columns)),)
