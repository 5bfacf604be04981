"""Finding the quickest form of an exported model that keeps its score on held-out images."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.results import Results
from gal_det.data.splits.sources import Splits
from gal_det.errors import unlogged
from gal_det.evaluation.coco import average_precision
from gal_det.export.calibration import examples_from
from gal_det.export.onnx_file import OnnxExport, OnnxNetworks
from gal_det.export.quantization import LARGE_BACKBONE, in_8_bits
from gal_det.inference.backends.onnx_runtime import OnnxBackend
from gal_det.inference.predictor import Predictor
from gal_det.pipeline.box_refiner import BoxRefiner
from gal_det.pipeline.networks import MAIN
from gal_det.pipeline.preprocessing import levels_of
from gal_det.pipeline.tiles import FEWEST_SCREENED, Tiling
from gal_det.reporting.pictures import spread

Images = BoxSet | LabelledImages

EXAMPLES = 16  # training images, on which the convolutions' ranges are measured
_TILED_EXAMPLES = 6  # each gives a batch of tiles
_MOST_CHECKED = {"detection": 32, "classification": 300}
_FEWEST_CHECKED, _ENOUGH_OBJECTS = 8, 250  # crowded images are slow, and fewer of them tell as much
_MOST_LOSS = 1.0  # points of AP or top-1
_MOST_LOSS_OF_ONE_PASS = 0.5  # with that of 8 bits
_MOST_LOSS_OF_SKIPPING = 0.2  # on top of that of 8 bits
_SCREENING = 0.05  # the least score, in a coarse pass, for which a tile is searched
_MOST_OCCUPIED = 0.4  # of the tiles, for skipping to pay
_PARTS = {MAIN: "the main network", BoxRefiner.name: "the second look"}  # heads need their floats


class Form(NamedTuple):
    networks: OnnxNetworks
    in_8_bits: tuple[str, ...] = ()  # of their names
    has_one_pass: bool = False  # of the box refiner
    skips_tiles: bool = False

    def __str__(self) -> str:
        parts = " and ".join(_PARTS[name] for name in self.in_8_bits)
        bits = f"{parts} in 8 bits" if parts else "all in floats"
        if self.skips_tiles:
            return f"{bits}, and only the tiles in which a coarse pass finds something"
        return f"{bits}, and one look at each box" if self.has_one_pass else bits

    def content(self, export: OnnxExport, **metadata: object) -> bytes:
        """Return it as a file that only `Predictor` runs."""
        how = export.predictor.facts["preprocessing"]
        if self.has_one_pass:
            metadata["preprocessing"] = how | {"second_look": how["second_look"] | {"passes": 1}}
        elif self.skips_tiles:
            metadata["preprocessing"] = how | {"tiling": how["tiling"] | {"screening": _SCREENING}}
        return export.unlinked(self.networks, metadata)

    def predictor(self, export: OnnxExport) -> Predictor:
        return Predictor(OnnxBackend(self.content(export)))


def sample_of(data: Images, most: int, model: Predictor) -> Images:
    """Return some labelled images, as the model reads them."""
    data = data.without_background() if isinstance(data, BoxSet) else data
    levels = levels_of(model.facts["preprocessing"].get("levels", ()))
    return replace(data.subset(np.array(spread(len(data), most))), levels=levels)


def score(model: Predictor, data: Images, limit: int = 100) -> float | None:
    """Return AP or top-1. AP counts `limit` detections of an image."""
    with unlogged():
        if isinstance(data, LabelledImages):
            answers = [model(data.image(index))[0]["category"] for index in range(len(data))]
            is_right = np.array(answers) == np.array(data.class_names)[data.labels]
            return 100 * float(is_right.mean())
        truth = data.without_shapes().with_classes(model.class_names, model.facts["class_ids"])
        found = [model.objects(data.image(index), threshold=0) for index in range(len(data))]
    return average_precision(truth, Results.of(found), limit)["AP"]


def _held_out(splits: Splits) -> Images:
    """Return images to choose on, which are never the test split's."""
    train = splits.train
    if splits.val is None and isinstance(train, BoxSet) and train.is_set_aside.any():
        return train.subset(np.flatnonzero(train.is_set_aside))
    return train if splits.val is None else splits.val


def _images_to_check(data: Images) -> int:
    if isinstance(data, LabelledImages):
        return _MOST_CHECKED["classification"]
    enough = math.ceil(_ENOUGH_OBJECTS * len(data) / max(len(data.labels), 1))
    return min(max(enough, _FEWEST_CHECKED), _MOST_CHECKED["detection"])


def in_floats(export: OnnxExport) -> Form:
    return Form(export.networks)


def all_in_8_bits(export: OnnxExport, train: Images | None, large: int = LARGE_BACKBONE) -> Form:
    """Convert all that is worth it. Without `train`, the convolutions stay in floats."""
    count = _TILED_EXAMPLES if "tiling" in export.predictor.facts["preprocessing"] else EXAMPLES
    shown = sample_of(train, count, export.predictor) if train else None
    images = map(shown.image, range(len(shown))) if shown else ()
    examples = examples_from(export.predictor, images)
    suited = [name for name in export.networks if name in _PARTS]
    small = {name: in_8_bits(export.networks[name], examples[name], large) for name in suited}
    small = {name: network for name, network in small.items() if network}
    return Form({**export.networks, **small}, tuple(small))


def _candidates(small: Form, floats: Form, may_skip_a_pass: bool) -> Iterator[tuple[Form, float]]:
    """Give the forms, the quickest first, each with the points that it may lose."""
    if may_skip_a_pass and BoxRefiner.name in small.networks:
        yield small._replace(has_one_pass=True), _MOST_LOSS_OF_ONE_PASS
    if small.in_8_bits:
        yield small, _MOST_LOSS
    if len(small.in_8_bits) > 1:
        for name in small.in_8_bits:
            yield Form({**floats.networks, name: small.networks[name]}, (name,)), _MOST_LOSS


def has_empty_tiles(tiling: Tiling, data: BoxSet) -> bool:
    """Tell whether the images have many tiles, most of which show no object."""
    each = [tiling.are_occupied(data.size(index), data[index].boxes) for index in range(len(data))]
    tiles = np.concatenate(each)
    return bool(len(tiles) >= FEWEST_SCREENED * len(data) and tiles.mean() <= _MOST_OCCUPIED)


def quickest_form(export: OnnxExport, small: Form, splits: Splits, may_skip_work: bool) -> Form:
    """Return as much of the `small` form as keeps the score. If it `may_skip_work`, it also tries
    to leave out a tiled model's empty tiles, or another model's second pass of the box refiner."""
    held_out = _held_out(splits)
    checked = sample_of(held_out, _images_to_check(held_out), export.predictor)

    def scored(form: Form) -> float:
        return score(form.predictor(export), checked) or 0.0

    how = export.predictor.facts["preprocessing"]
    has_passes = how.get("second_look", {}).get("passes", 0) > 1
    best = floats = in_floats(export)
    reached = full = scored(floats)
    may_skip_a_pass = may_skip_work and has_passes and "tiling" not in how
    for form, most_loss in _candidates(small, floats, may_skip_a_pass):
        if full - (own := scored(form)) <= most_loss:
            best, reached = form, own
            break
    if may_skip_work and "tiling" in how and isinstance(checked, BoxSet):
        skipping = best._replace(skips_tiles=True)
        is_sparse = has_empty_tiles(Tiling(**how["tiling"]), checked)
        if is_sparse and reached - scored(skipping) <= _MOST_LOSS_OF_SKIPPING:
            return skipping
    return best
