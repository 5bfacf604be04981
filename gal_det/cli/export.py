"""`gal-det export`."""

import os
from argparse import Namespace
from pathlib import Path

from gal_det.errors import UserError
from gal_det.export.transformers import export_transformers
from gal_det.export.weights import export_weights
from gal_det.inference.backends.opening import model_in
from gal_det.inference.predictor import Predictor


def _export_onnx(predictor: Predictor, args: Namespace) -> None:
    from gal_det.export.int8 import export_in_8_bits  # onnx takes a second to import
    from gal_det.export.onnx_file import OnnxExport

    if args.int8 and not predictor.takes_images:
        raise UserError("--int8 is for models of images. A table's model is small already.")
    export = OnnxExport(predictor, args.output, args.standalone)
    if args.int8:
        export_in_8_bits(export, args.data)
    else:
        export.write(export.networks)


def run(args: Namespace) -> None:
    checkpoint = os.fspath(model_in(args.checkpoint))
    if args.output.resolve() == Path(checkpoint).resolve():
        raise UserError(f"--output {args.output} is the checkpoint itself. Name an .onnx file.")
    if (args.standalone or args.int8) and args.format != "onnx":
        flag = "--standalone" if args.standalone else "--int8"
        raise UserError(f"{flag} writes ONNX, so it does not go with --format {args.format}.")
    if args.format == "weights":
        return export_weights(checkpoint, args.output)
    predictor = Predictor(checkpoint, args.config_file, "cpu")
    if args.format == "transformers":
        return export_transformers(predictor, args.output)
    return _export_onnx(predictor, args)
