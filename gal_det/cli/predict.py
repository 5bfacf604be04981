"""`gal-det predict`."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager

from gal_det.cli.model import open_predictor
from gal_det.data.images.live import is_live
from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.signals import on_stop_signal
from gal_det.errors import StoppedError, UserError
from gal_det.files import holding
from gal_det.inference.answer_files import AnswerFiles, ClassFiles, DetectionFiles
from gal_det.inference.lines import read_lines
from gal_det.inference.predictor import Options, Predictor
from gal_det.inference.prelabels import Prelabels
from gal_det.inference.thresholds import threshold_for
from gal_det.pipeline.heads.mask import MaskPredictor
from gal_det.pipeline.preprocessing import Preprocessing

log = logging.getLogger(__name__)


def _stop(number: int) -> None:
    raise StoppedError(number)


def _prelabels(args: Namespace, predictor: Predictor) -> Prelabels | None:
    if not args.labels:
        return None
    if predictor.task != "detection":
        raise UserError(f"--labels writes boxes, and this is a {predictor.task} model.")
    threshold = threshold_for(predictor.facts, args.threshold)
    return Prelabels(args.labels, args.output, predictor.class_names, threshold)


def _options(args: Namespace, classes: list[str] | None) -> Options:
    return Options(
        classes=classes,
        one_box=args.one_box,
        track=args.track or bool(args.line),
        lines=args.line,
        draw=not args.no_draw,
        crops=args.crops,
    )


def _answer_files(args: Namespace, predictor: Predictor, options: Options) -> AnswerFiles:
    has_live = any(map(is_live, args.inputs))
    if predictor.task != "detection":
        return (ClassFiles if predictor.takes_images else AnswerFiles)(args.output, has_live)
    heads = Preprocessing.of(predictor.facts["preprocessing"]).heads
    if (args.outlines or args.segmenter) and not any(x.field == "outlines" for x in heads):
        heads += (MaskPredictor(0),)  # for its columns
    return DetectionFiles(
        args.output,
        has_live,
        options["classes"] or list(predictor.thresholds),
        heads=heads,
        is_tracked=options["track"],
        lines=read_lines(args.line),
    )


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off a signal, so that no file is left with half an answer."""
    received: list[int] = []
    with on_stop_signal(received.append):
        yield
    if received:
        _stop(received[0])


def run(args: Namespace) -> None:
    keep_freed_memory()
    predictor, classes = open_predictor(args, keeps_some=True)
    with holding(args.output):
        _predict(args, predictor, _options(args, classes))


def _predict(args: Namespace, predictor: Predictor, options: Options) -> None:
    files = _answer_files(args, predictor, options)
    failures: list[UserError] = []

    def pass_over(failure: UserError) -> None:
        failures.append(failure)
        log.warning("%s", failure)

    labels = _prelabels(args, predictor)
    found = predictor.predictions(
        args.inputs,
        args.threshold,
        args.output,
        stride=args.stride,
        on_failure=pass_over,
        on_objects=labels.add_objects if labels else None,
        on_gap=files.add_gap,
        **options,
    )
    try:
        with on_stop_signal(_stop), closing(found):
            for each in found:
                with _uninterrupted():
                    files.add(each)
    finally:
        files.close()  # whatever ended it, an hour's frames are worth keeping
        if files.folder.is_written:
            print(f"Wrote {files.records:,} predictions to {args.output / 'predictions.json'}")
        if labels:
            labels.finish()
    if failures:
        rest = " The rest is done." if files.answers else ""
        raise UserError(f"{len(failures):,} of the inputs failed, as the warnings say.{rest}")
