"""`gal-det export`."""

import os
from argparse import Namespace
from pathlib import Path

from gal_det.errors import UserError
from gal_det.inference.export import export_onnx, export_transformers, export_weights
from gal_det.inference.predictor import Predictor, model_in


def run(args: Namespace) -> None:
    checkpoint = os.fspath(model_in(args.checkpoint))
    if args.output.resolve() == Path(checkpoint).resolve():
        raise UserError(f"--output {args.output} is the checkpoint itself. Name an .onnx file.")
    format = getattr(args, "format", "onnx")
    standalone = getattr(args, "standalone", False)
    int8 = getattr(args, "int8", False)
    if (standalone or int8) and format != "onnx":
        flag = "--standalone" if standalone else "--int8"
        raise UserError(f"{flag} writes ONNX, so it does not go with --format {format}.")
    if format == "weights":
        return export_weights(checkpoint, args.output)
    predictor = Predictor(checkpoint, args.config_file, "cpu")
    if format == "transformers":
        return export_transformers(predictor, args.output)
    if int8:
        from gal_det.runs.eight_bits import export_in_8_bits

        return export_in_8_bits(predictor, args.output, standalone, args.data)
    return export_onnx(predictor, args.output, standalone)
