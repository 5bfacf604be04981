"""`export --int8`: writing a model in 8 bits, and measuring on its own data whether that paid."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from PIL import Image
from tabulate import tabulate

from gal_det.adapters.detection.scoring import average_precision
from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.results import Results
from gal_det.errors import UserError, first_line, unlogged
from gal_det.files import replacing
from gal_det.inference.backends.pytorch import TorchBackend
from gal_det.inference.export import OnnxExport
from gal_det.inference.predictor import Predictor
from gal_det.inference.quantising import in_8_bits, needs_examples
from gal_det.inference.timing import milliseconds
from gal_det.reporting.pictures import spread
from gal_det.vision.preprocessing import Preprocessing, levels_of
from gal_det.vision.resizing import centre_crop
from gal_det.vision.running import channels_first

log = logging.getLogger(__name__)

_Images = BoxSet | LabelledImages

_EXAMPLES = 16  # training images, on which the convolutions' ranges are measured
_MOST_SCORED = {"detection": 100, "classification": 500}
_BLANK_SIZE, _BLANK_RUNS = (640, 480), 5
_LEAST_GAIN = 1.2  # times the speed
_MOST_LOSS = 1.0  # points of AP or top-1
_LEAST_SCORE = 0.01  # of a detection that is counted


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
            "The files are not scored, as there is no data. Give --data. (%s)", first_line(error)
        )
        return None
    levels = levels_of(cfg.INPUT.LEVELS)
    tested = found.test.without_background() if isinstance(found.test, BoxSet) else found.test
    tested = tested.subset(np.array(spread(len(tested), _MOST_SCORED[cfg.TASK])))
    return replace(found.train, levels=levels), replace(tested, levels=levels)


def _as_input(image: Image.Image, predictor: Predictor) -> np.ndarray:
    facts = predictor.facts["preprocessing"]
    if predictor.task == "classification":
        pixels = centre_crop(image, facts["size"], facts["centre_crop"])
    else:
        how = Preprocessing.of(facts)
        pixels = np.asarray(image.resize(how.only_size or how.input_size(image.size)))
    return channels_first(pixels[None]).astype(np.float32)


def _score(model: Predictor, test: _Images) -> float | None:
    images = (test.image(index) for index in range(len(test)))
    if isinstance(test, LabelledImages):
        answers = [model(image)[0]["category"] for image in images]
        return 100 * float(np.mean(np.array(answers) == np.array(test.class_names)[test.labels]))
    truth = test.without_outlines().with_classes(model.class_names, model.facts["class_ids"])
    found = [model.objects(image, _LEAST_SCORE) for image in images]
    return average_precision(truth, Results.of(found))["AP"]


def _measured(contents: Sequence[bytes], test: _Images | None) -> list[_Measured]:
    with tempfile.TemporaryDirectory() as folder, unlogged():
        models = []
        for number, content in enumerate(contents):
            with replacing(path := Path(folder, f"{number}.onnx"), own=False) as file:
                file.write(content)
            models.append(Predictor(path))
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
    predictor: Predictor, path: Path, standalone: bool = False, data: str | None = None
) -> None:
    if not predictor.takes_images:
        raise UserError("--int8 is for models of images. A table's model is small already.")
    export = OnnxExport(predictor, path, standalone)
    train, test = _own_data(predictor, data) or (None, None)
    examples = []
    if needs_examples(export.network):
        if train:
            examples = [_as_input(train.image(k), predictor) for k in spread(len(train), _EXAMPLES)]
        else:
            log.warning(
                "Without data the convolutions stay in floats, and they are most of the work."
            )
    small = in_8_bits(export.network, examples)
    export.write(small or export.network)
    if not small:
        log.warning("8 bits did not pay: this model has no large layer, so it stays in floats.")
        return
    metric = predictor.adapter.metric + (f" on {len(test)} test images" if test else "")
    plain, quick = _measured([export.for_predictor(x) for x in (export.network, small)], test)
    _tell(plain, quick, metric)
