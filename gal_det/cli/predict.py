"""`gal-det predict`."""

from argparse import Namespace

from gal_det.engine.hardware import keep_freed_memory
from gal_det.files import write_json
from gal_det.runs.predictor import Predictor


def run(args: Namespace) -> None:
    keep_freed_memory()
    records = Predictor(args.checkpoint, args.config_file)(args.inputs, args.threshold, args.output)
    write_json(args.output / "predictions.json", records)
    print(f"Wrote {len(records):,} predictions to {args.output / 'predictions.json'}")
