"""`gal-det export`."""

from argparse import Namespace
from pathlib import Path

from gal_det.errors import UserError
from gal_det.inference.export import export_onnx, export_transformers
from gal_det.inference.predictor import Predictor


def run(args: Namespace) -> None:
    if args.output.resolve() == Path(args.checkpoint).resolve():
        raise UserError(f"--output {args.output} is the checkpoint itself. Name an .onnx file.")
    export = export_transformers if getattr(args, "format", "") == "transformers" else export_onnx
    export(Predictor(args.checkpoint, args.config_file, "cpu"), args.output)
