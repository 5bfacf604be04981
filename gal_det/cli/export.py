"""`gal-det export`."""

import os
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

from gal_det.errors import UserError
from gal_det.export.transformers import export_transformers
from gal_det.export.weights import export_weights
from gal_det.inference.predictor import Predictor, model_in


def _export_onnx(predictor: Predictor, args: Namespace) -> None:
    for library in ("onnx", "onnxruntime", "onnxscript"):
        if not find_spec(library):
            raise UserError(
                f"Export needs {library}. In a gal-det checkout, run: pip install '.[export]'"
            )
    if args.int8:
        from gal_det.export.int8 import export_in_8_bits

        return export_in_8_bits(predictor, args.output, args.standalone, args.data)
    from gal_det.export.onnx_file import export_onnx

    return export_onnx(predictor, args.output, args.standalone)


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
