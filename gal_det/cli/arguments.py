"""The command line."""

import argparse
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path

from gal_det import __version__

_WRITTEN = ("coco", "yolo", "voc", "labelme", "cvat", "label_studio")


def _add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY VALUE", help="config overrides")


def _add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config-file",
        metavar="C",
        help="a YAML file, or a shipped config such as detection/detr_r50.yaml (default:"
        " detection/demo.yaml; with --data, a recipe is planned for the data)",
    )
    parser.add_argument(
        "--data", metavar="PATH", help="a data set; its format and splits are found"
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="check the data and the weights, time a few steps, and say what the job will cost",
    )
    _add_overrides(parser)


def _add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")


def _add_checkpoint(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="MODEL", help="a run's folder, or a model's file")
    parser.add_argument(
        "--config-file", metavar="C", help="changes the input size, or describes others' DETR"
    )


def _add_outlines(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--outlines", action="store_true", help="let SAM 2 outline each box's object"
    )
    parser.add_argument(
        "--segmenter", metavar="MODEL", help="do so with this SAM 2, not the smallest"
    )


def _add_examples(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--examples",
        metavar="PATH",
        help="a few labelled images, which tune an open-vocabulary detector and check --outlines",
    )


def _add_serving(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=8000, metavar="N", help="default: 8000")
    parser.add_argument("--host", default="127.0.0.1", help="any but loopback needs a token")
    parser.add_argument("--token", help="what callers must send (default: $GAL_DET_TOKEN)")
    parser.add_argument(
        "--label-studio",
        metavar="URL",
        help="be the ML backend of the Label Studio at this address",
    )
    parser.add_argument(
        "--max-megabytes", type=float, default=32, metavar="N", help="of a request's body (32)"
    )
    parser.add_argument(
        "--max-megapixels", type=float, default=50, metavar="N", help="of an image (50)"
    )
    parser.add_argument(
        "--max-queue", type=int, default=64, metavar="N", help="requests under way or waiting (64)"
    )


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--num-gpus", type=int, default=1, metavar="N", help="processes per machine"
    )
    parser.add_argument("--num-machines", type=int, default=1, metavar="M")
    parser.add_argument("--machine-rank", type=int, default=0, metavar="R")
    parser.add_argument(
        "--dist-url", default="auto", metavar="URL", help="tcp://<machine 0>:<port>"
    )


def _parsers() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="gal-det",
        description="Detection, classification and regression with Gradient Adjustment Learning.",
    )
    parser.add_argument("--version", action="version", version=f"gal-det {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    train = command("train", "train a model, or evaluate one")
    _add_run(train)
    train.add_argument(
        "--minutes", type=float, metavar="N", help="fit the run's length to this machine"
    )
    train.add_argument(
        "--folds",
        type=int,
        metavar="K",
        help="score each sample by one of K models that did not see it, then train on all",
    )
    train.add_argument(
        "--add-classes", action="store_true", help="keep the classes of MODEL.WEIGHTS as they are"
    )
    train.add_argument("--eval-only", action="store_true", help="evaluate MODEL.WEIGHTS")
    again = train.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from OUTPUT_DIR's checkpoint")
    again.add_argument("--overwrite", action="store_true", help="replace the run in OUTPUT_DIR")
    train.add_argument("--engine", choices=["native", "detectron2"], default="native")
    _add_cluster(train)

    predict = command("predict", "run a checkpoint or ONNX file on images, videos or tables")
    _add_checkpoint(predict)
    predict.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a file, a folder, a camera's number or an address",
    )
    predict.add_argument(
        "--output",
        type=Path,
        default=Path("output/predict"),
        metavar="DIR",
        help="default: output/predict",
    )
    predict.add_argument(
        "--threshold",
        type=float,
        metavar="T",
        help="a detection's least score (default: the checkpoint's own, else 0.3)",
    )
    predict.add_argument("--stride", type=int, default=1, metavar="N", help="every Nth video frame")
    predict.add_argument(
        "--classes",
        action="append",
        default=[],
        metavar="NAME ...",
        help="keep only these classes; or what an open-vocabulary detector finds, as NAME[=PROMPT]",
    )
    _add_examples(predict)
    _add_outlines(predict)
    predict.add_argument(
        "--one-box", action="store_true", help="give an object only its best box, of any class"
    )
    predict.add_argument("--no-draw", action="store_true", help="write no pictures or videos")
    predict.add_argument(
        "--crops", action="store_true", help="save each object in DIR/crops/CLASS/"
    )
    predict.add_argument(
        "--track", action="store_true", help="follow objects, and write DIR/tracks.csv"
    )
    predict.add_argument(
        "--line",
        action="append",
        default=[],
        metavar="[NAME=]X1,Y1,X2,Y2",
        help="track, and count crossings into DIR/crossings.csv; give it once for each line",
    )
    predict.add_argument(
        "--labels",
        choices=_WRITTEN,
        help="also write DIR/labels/ for a labelling tool, and DIR/review.csv",
    )

    serve = command("serve", "answer HTTP requests with a model's predictions")
    _add_checkpoint(serve)
    _add_serving(serve)
    serve.add_argument(
        "--classes",
        nargs="+",
        default=[],
        metavar="NAME[=PROMPT]",
        help="what an open-vocabulary detector finds",
    )
    _add_examples(serve)
    _add_outlines(serve)

    evaluate = command("evaluate", "score a COCO results file")
    evaluate.add_argument("truth", type=Path, metavar="TRUTH.json")
    evaluate.add_argument("detections", type=Path, metavar="DETECTIONS.json")
    _add_output(evaluate)
    evaluate.add_argument(
        "--max-detections", type=int, default=100, metavar="N", help="counted per image (100)"
    )

    compare = command("compare", "find out whether GAL helps, or which of two runs is better")
    _add_run(compare)
    compare.add_argument("--output", type=Path, metavar="DIR", help="with --runs: output/compare")
    compare.add_argument(
        "--runs", nargs=2, metavar=("A", "B"), help="compare these finished runs, and train nothing"
    )
    compare.add_argument("--engine", choices=["native", "detectron2"], default="native")
    compare.add_argument("--seeds", type=int, metavar="N", help="default: COMPARE.SEEDS")
    compare.add_argument(
        "--margin",
        type=float,
        metavar="M",
        help="add seeds until every arm is better, worse, or the same within M (in the metric's"
        " units)",
    )
    compare.add_argument("--max-seeds", type=int, metavar="N", help="with --margin (default: 100)")
    compare.add_argument(
        "--minutes", type=float, metavar="N", help="with --margin: begin no seed after this long"
    )
    compare.add_argument(
        "--arm", action="append", default=[], metavar="'NAME: KEY VALUE ...'", help="a further arm"
    )
    compare.add_argument(
        "--sweep",
        action="append",
        default=[],
        metavar="'KEY VALUE VALUE ...'",
        help="an arm per value",
    )
    compare.add_argument("--no-noise", action="store_true", help="leave out the noise arm")
    compare.add_argument("--jobs", type=int, metavar="J", help="runs at once (one per GPU or core)")
    compare.add_argument("--num-gpus", type=int, default=1, metavar="N", help="processes per run")

    audit = command("audit", "list the labels of a run's data that are likeliest to be wrong")
    audit.add_argument("run", metavar="RUN", help="a finished run's folder")
    audit.add_argument(
        "--output", type=Path, default=Path("output/audit"), metavar="DIR", help="output/audit"
    )
    _add_overrides(audit)

    check = command("check-data", "count, check and draw a data set")
    check.add_argument("path", metavar="PATH", help="a data set; or set DATASETS.TRAIN instead")
    check.add_argument(
        "--output",
        type=Path,
        default=Path("output/check-data"),
        metavar="DIR",
        help="for the picture",
    )
    _add_overrides(check)

    convert = command("convert", "write a detection data set in another format")
    convert.add_argument("path", metavar="PATH")
    convert.add_argument("--format", choices=_WRITTEN, default="coco")
    _add_outlines(convert)
    _add_output(convert)
    _add_overrides(convert)

    export = command("export", "write a checkpoint's model as ONNX, or for transformers")
    _add_checkpoint(export)
    export.add_argument("--output", type=Path, required=True, metavar="MODEL.onnx|DIR")
    export.add_argument(
        "--format",
        choices=["onnx", "transformers", "weights"],
        default="onnx",
        help="transformers: a folder, of a plain DETR or a MODEL.PRETRAINED; weights: the"
        " checkpoint without what resuming needs",
    )
    export.add_argument(
        "--standalone",
        action="store_true",
        help="an ONNX file that takes an image of any size, and applies the thresholds",
    )
    export.add_argument(
        "--int8", action="store_true", help="a smaller and quicker ONNX file, in 8 bits"
    )
    export.add_argument(
        "--data", metavar="PATH", help="with --int8: to measure on, in place of the run's own"
    )

    doctor = command("doctor", "check versions, devices, and that processes reach each other")
    _add_cluster(doctor)
    doctor.add_argument("--device", default="auto", help="as MODEL.DEVICE")
    doctor.add_argument(
        "--timeout", type=float, default=60, metavar="S", help="seconds to wait for the others (60)"
    )

    toy = command("toy", "draw optimizers' paths on the paper's toy surface")
    _add_output(toy)
    toy.add_argument("--seeds", type=int, default=5, metavar="N")
    return parser, commands.choices


def command_parsers() -> Mapping[str, argparse.ArgumentParser]:
    return _parsers()[1]


def _with_all_classes(args: argparse.Namespace, words: Sequence[str]) -> None:
    """The words after `--classes NAME` are further names, unless no other input would be left."""
    after = words[words.index("--classes") + 2 :]
    names = list(takewhile(lambda word: not word.startswith("-"), after))
    if len(names) < len(args.inputs) and args.checkpoint not in names[:1]:
        args.classes += names
        for name in names:
            args.inputs.remove(name)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, commands = _parsers()
    if not argv or argv[0] not in commands:
        return parser.parse_args(argv)
    # Unlike parse_args, this lets overrides stand on both sides of a flag.
    args = commands[argv[0]].parse_intermixed_args(argv[1:], argparse.Namespace(command=argv[0]))
    if args.command == "predict" and "--classes" in argv:
        _with_all_classes(args, argv)
    return args
