"""`gal-det predict`."""

import atexit
import gc
import logging
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from gal_det.data.records import Record
from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.signals import on_stop_signal
from gal_det.errors import StoppedError, UserError
from gal_det.files import write_json
from gal_det.inference.predictor import Predictor
from gal_det.inference.prelabels import Prelabels

log = logging.getLogger(__name__)


def _write(records: list[Record], folder: Path) -> None:
    write_json(folder / "predictions.json", records)
    print(f"Wrote {len(records):,} predictions to {folder / 'predictions.json'}")


def _stop(number: int) -> None:
    raise StoppedError(number)


def _prelabels(args: Namespace, predictor: Predictor) -> Prelabels | None:
    if not getattr(args, "labels", None):
        return None
    if predictor.task != "detection":
        raise UserError(f"--labels writes boxes, and this is a {predictor.task} model.")
    threshold = predictor.threshold if args.threshold is None else args.threshold
    return Prelabels(args.labels, args.output, predictor.class_names, threshold)


def run(args: Namespace) -> None:
    keep_freed_memory()
    atexit.register(gc.freeze)  # else Python searches all of PyTorch for garbage as it ends
    predictor = Predictor(args.checkpoint, args.config_file)
    records: list[Record] = []
    failures: list[UserError] = []

    def pass_over(failure: UserError) -> None:
        failures.append(failure)
        log.warning("%s", failure)

    labels = _prelabels(args, predictor)
    found = predictor.predictions(
        args.inputs,
        args.threshold,
        args.output,
        stride=getattr(args, "stride", 1),
        on_failure=pass_over,
        on_objects=labels.add_objects if labels else None,
    )
    answered = 0
    try:
        with on_stop_signal(_stop), closing(found):
            for each in found:
                records += each.records
                answered += 1
    finally:
        if answered:  # whatever ended it, an hour's frames are worth keeping
            _write(records, args.output)
        if labels:
            labels.finish()
    if failures:
        rest = " The rest is done." if answered else ""
        raise UserError(f"{len(failures):,} of the inputs failed, as the warnings say.{rest}")
