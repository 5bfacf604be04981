"""`export --int8`: writing a model in 8 bits, and measuring on its own data whether that paid."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from PIL import Image
from tabulate import tabulate

from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.results import Results
from gal_det.errors import UserError, first_line, unlogged
from gal_det.evaluation.coco import average_precision
from gal_det.export.calibration import examples_from
from gal_det.export.onnx_file import OnnxExport
from gal_det.export.quantization import LARGE_BACKBONE, in_8_bits
from gal_det.inference.backends.onnx_runtime import OnnxBackend
from gal_det.inference.backends.pytorch import TorchBackend
from gal_det.inference.predictor import Predictor
from gal_det.inference.timing import milliseconds
from gal_det.pipeline.box_refiner import BoxRefiner
from gal_det.pipeline.networks import MAIN
from gal_det.pipeline.preprocessing import levels_of
from gal_det.reporting.pictures import spread

log = logging.getLogger(__name__)

_Images = BoxSet | LabelledImages

_EXAMPLES = 16  # training images, on which the convolutions' ranges are measured
_MOST_SCORED = {"detection": 100, "classification": 500}
_BLANK_SIZE, _BLANK_RUNS = (640, 480), 5
_LEAST_GAIN = 1.2  # times the speed
_MOST_LOSS = 1.0  # points of AP or top-1


class _Measured(NamedTuple):
    megabytes: float
    milliseconds: float
    score: float | None


def _own_data(predictor: Predictor, data: str | None) -> tuple[_Images, _Images] | None:
    """Return training and test images: of `data`, or else of the run if they are still there."""
    cfg = cast(TorchBackend, predictor.backend).config
    if data:
        splits = {"DATASETS.TRAIN": (data,), "DATASETS.VAL": (), "DATASETS.TEST": ()}
        cfg = layered(cfg, Layer.REQUIRED, splits)
    try:
        with unlogged():
            found = read_splits(cfg)
    except UserError as error:
        if data:
            raise
        log.warning(
            "There is no data, so convolutions stay in floats and the files are not scored. Give"
            " --data. (%s)",
            first_line(error),
        )
        return None
    levels = levels_of(cfg.INPUT.LEVELS)
    tested = found.test.without_background() if isinstance(found.test, BoxSet) else found.test
    tested = tested.subset(np.array(spread(len(tested), _MOST_SCORED[cfg.TASK])))
    return replace(found.train, levels=levels), replace(tested, levels=levels)


def _score(model: Predictor, test: _Images) -> float | None:
    images = (test.image(index) for index in range(len(test)))
    if isinstance(test, LabelledImages):
        answers = [model(image)[0]["category"] for image in images]
        return 100 * float(np.mean(np.array(answers) == np.array(test.class_names)[test.labels]))
    truth = test.without_outlines().with_classes(model.class_names, model.facts["class_ids"])
    found = [model.objects(image, threshold=0) for image in images]
    return average_precision(truth, Results.of(found))["AP"]


def _measured(contents: Sequence[bytes], test: _Images | None) -> list[_Measured]:
    with unlogged():
        models = [Predictor(OnnxBackend(content)) for content in contents]
        images = [Image.new("RGB", _BLANK_SIZE, "grey")] * _BLANK_RUNS
        if test:
            images = [test.image(index) for index in spread(len(test), _EXAMPLES)]
        times = milliseconds(models, images)
        scores = [_score(model, test) if test else None for model in models]
    sizes = [len(content) / 1e6 for content in contents]
    return list(map(_Measured, sizes, times, scores))


def _tell(plain: _Measured, small: _Measured, metric: str) -> None:
    rows = [("float", *plain), ("8 bits", *small)]
    table = tabulate(rows, ["", "MB", "ms an image", metric], floatfmt=".1f", missingval="n/a")
    gain = plain.milliseconds / small.milliseconds
    log.info("\n%s\n\nIn 8 bits it is %.1f times as fast here.", table, gain)
    loss = (plain.score or 0) - (small.score or 0)
    if gain < _LEAST_GAIN or loss > _MOST_LOSS:
        cause = f"it lost {loss:.1f} points" if loss > _MOST_LOSS else "it is hardly any quicker"
        log.warning("8 bits did not pay: %s. Export without --int8.", cause)


def export_in_8_bits(
    predictor: Predictor,
    path: Path,
    standalone: bool = False,
    data: str | None = None,
    large: int = LARGE_BACKBONE,
) -> None:
    if not predictor.takes_images:
        raise UserError("--int8 is for models of images. A table's model is small already.")
    export = OnnxExport(predictor, path, standalone)
    train, test = _own_data(predictor, data) or (None, None)
    images = (train.image(index) for index in spread(len(train), _EXAMPLES)) if train else ()
    examples = examples_from(predictor, images)
    # The heads stay in floats, since their fields need the precision.
    suited = (name for name in export.networks if name in (MAIN, BoxRefiner.name))
    small = {name: in_8_bits(export.networks[name], examples[name], large) for name in suited}
    networks = {name: small.get(name) or network for name, network in export.networks.items()}
    export.write(networks)
    if not any(small.values()):
        log.warning("8 bits did not pay: no layer was converted, so the model stays in floats.")
        return
    metric = predictor.adapter.metric + (f" on {len(test)} test images" if test else "")
    plain, quick = _measured([export.content(export.networks), export.content(networks)], test)
    _tell(plain, quick, metric)
