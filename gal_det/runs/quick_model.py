"""A finished detector's quickest form for a CPU, which `Predictor` takes from the run's folder."""

import logging
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.data.splits.sources import Splits
from gal_det.engine.folder import FINAL
from gal_det.errors import UserError
from gal_det.files import replacing
from gal_det.inference.backends.opening import MADE_FROM, QUICK_MODEL, checksum
from gal_det.inference.predictor import Predictor
from gal_det.plan.plan import Plan, Reason

log = logging.getLogger(__name__)


def _written(cfg: CfgNode, folder: Path, splits: Splits) -> str:
    """Write it, and return what the user should know of it."""
    from gal_det.export import quick_forms  # onnx takes a second to import
    from gal_det.export.onnx_file import OnnxExport

    path = folder / QUICK_MODEL
    export = OnnxExport(Predictor(folder / FINAL, device="cpu"), path)
    small = quick_forms.all_in_8_bits(export, splits.train)
    form = quick_forms.quickest_form(export, small, splits, may_skip_work=True)
    with replacing(path) as file:
        file.write(form.content(export, **{MADE_FROM: checksum(folder / FINAL)}))
    text = f"{QUICK_MODEL} predicts for this folder on a CPU, with {form}"
    is_unchanged = not (form.in_8_bits or form.has_one_pass or form.skips_tiles)
    if is_unchanged or cfg.DATASETS.FOLDS:  # after folds it has learned the test images
        return text
    test = quick_forms.sample_of(splits.test, len(splits.test), export.predictor)
    ap = quick_forms.score(Predictor(path), test, cfg.TEST.DETECTIONS_PER_IMAGE)
    return text if ap is None else f"{text}; its AP on the test split is {ap:.2f}"


def with_quick_model(cfg: CfgNode, plan: Plan, folder: Path, splits: Splits) -> Plan:
    """Write the quick model, and return the plan with a line on it."""
    log.info("Preparing a quick model for predicting")
    try:
        text = _written(cfg, folder, splits)
    except UserError as error:
        log.warning("The run has no quick model, so its checkpoint predicts. %s", error)
        return plan
    log.info("%s", text)
    return plan.amended(Reason("quick model", text))
