"""`gal-det export`."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from gal_det.errors import UserError
from gal_det.inference.export import export_onnx, export_transformers, export_weights
from gal_det.inference.predictor import Predictor


def run(args: Namespace) -> None:
    if args.output.resolve() == Path(args.checkpoint).resolve():
        raise UserError(f"--output {args.output} is the checkpoint itself. Name an .onnx file.")
    format = getattr(args, "format", "onnx")
    standalone = getattr(args, "standalone", False)
    if standalone and format != "onnx":
        raise UserError(f"--standalone writes ONNX, so it does not go with --format {format}.")
    if format == "weights":
        return export_weights(args.checkpoint, args.output)
    export = (
        partial(export_onnx, standalone=standalone) if format == "onnx" else export_transformers
    )
    return export(Predictor(args.checkpoint, args.config_file, "cpu"), args.output)
