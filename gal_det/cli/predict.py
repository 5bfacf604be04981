"""`gal-det predict`."""

from argparse import Namespace
from pathlib import Path

from gal_det.adapters.records import Record
from gal_det.engine.hardware import keep_freed_memory
from gal_det.errors import UserError
from gal_det.files import write_json
from gal_det.inference.predictor import Predictor


def _write(records: list[Record], folder: Path) -> None:
    write_json(folder / "predictions.json", records)
    print(f"Wrote {len(records):,} predictions to {folder / 'predictions.json'}")


def run(args: Namespace) -> None:
    keep_freed_memory()
    predictor, stride = Predictor(args.checkpoint, args.config_file), getattr(args, "stride", 1)
    records: list[Record] = []
    try:
        if not predictor.takes_images:
            records = predictor(args.inputs, args.threshold, args.output, stride=stride)
        else:
            for each in predictor.stream(args.inputs, args.threshold, args.output, stride=stride):
                records += each.records
    except (KeyboardInterrupt, UserError):
        if records:  # an hour's frames are worth keeping
            _write(records, args.output)
        raise
    _write(records, args.output)
