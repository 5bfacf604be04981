"""`export --int8`: writing a model in 8 bits, and measuring on its own data whether that paid."""

import logging
from typing import cast

from PIL import Image
from tabulate import tabulate

from gal_det.config.data_options import read_splits
from gal_det.config.layers import Layer, layered
from gal_det.data.splits.sources import Splits
from gal_det.errors import UserError, first_line, unlogged
from gal_det.export import quick_forms
from gal_det.export.onnx_file import OnnxExport
from gal_det.export.quantization import LARGE_BACKBONE
from gal_det.export.quick_forms import Form, Images
from gal_det.inference.backends.onnx_runtime import OnnxBackend
from gal_det.inference.backends.pytorch import TorchBackend
from gal_det.inference.predictor import Predictor
from gal_det.inference.timing import milliseconds
from gal_det.reporting.pictures import spread

log = logging.getLogger(__name__)

_MOST_SCORED = {"detection": 100, "classification": 500}
_BLANK_SIZE, _BLANK_RUNS = (640, 480), 5
_LEAST_GAIN = 1.2  # times the speed


def _own_data(predictor: Predictor, data: str | None) -> Splits | None:
    """Return the splits of `data`, or else those of the run if they are still there."""
    backend = cast(TorchBackend, predictor.backend)
    cfg = backend.config
    if data:
        splits = {"DATASETS.TRAIN": (data,), "DATASETS.VAL": (), "DATASETS.TEST": ()}
        cfg = layered(cfg, Layer.REQUIRED, splits)
    try:
        with unlogged():
            return read_splits(cfg)
    except UserError as error:
        if data:
            raise
        log.warning(
            "There is no data, so convolutions stay in floats and the files are not scored. Give"
            " --data. (%s)",
            first_line(error),
        )
        return None


def _tell(export: OnnxExport, form: Form, test: Images | None) -> None:
    contents = [each.content(export) for each in (quick_forms.in_floats(export), form)]
    models = [Predictor(OnnxBackend(content)) for content in contents]
    images = [Image.new("RGB", _BLANK_SIZE, "grey")] * _BLANK_RUNS
    if test:
        images = [test.image(index) for index in spread(len(test), quick_forms.EXAMPLES)]
    with unlogged():
        times = milliseconds(models, images)
    scores = [quick_forms.score(model, test) if test else None for model in models]
    sizes = [len(content) / 1e6 for content in contents]
    metric = export.predictor.adapter.metric + (f" on {len(test)} test images" if test else "")
    rows = zip(["float", "8 bits"], sizes, times, scores, strict=True)
    table = tabulate(rows, ["", "MB", "ms an image", metric], floatfmt=".1f", missingval="n/a")
    gain = times[0] / times[1]
    log.info("\n%s\n\nWith %s, it is %.1f times as fast here.", table, form, gain)
    if gain < _LEAST_GAIN:
        log.warning("8 bits did not pay: it is hardly any quicker. Export without --int8.")


def export_in_8_bits(
    export: OnnxExport, data: str | None = None, large: int = LARGE_BACKBONE
) -> None:
    predictor = export.predictor
    splits = _own_data(predictor, data)
    form = small = quick_forms.all_in_8_bits(export, splits.train if splits else None, large)
    if splits and small.in_8_bits:
        form = quick_forms.quickest_form(export, small, splits, may_skip_work=False)
    export.write(form.networks)
    if not form.in_8_bits:
        cause = "they lose over a point" if small.in_8_bits else "no layer was converted"
        log.warning("8 bits did not pay: %s, so the model stays in floats.", cause)
        return
    most = _MOST_SCORED[predictor.task]
    _tell(export, form, quick_forms.sample_of(splits.test, most, predictor) if splits else None)
