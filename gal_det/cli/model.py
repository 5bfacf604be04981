"""The model that a command names, with its classes."""

from argparse import Namespace
from collections.abc import Collection, Sequence

from gal_det.checkpoint.hub import is_open_vocabulary
from gal_det.inference.predictor import Predictor


def _names(words: Sequence[str], known: Collection[str] = ()) -> list[str]:
    """Commas separate names too, but not inside a `known` name or a prompt."""
    parts = ([word] if word in known or "=" in word else word.split(",") for word in words)
    return [name.strip() for own in parts for name in own]


def open_predictor(args: Namespace, keeps_some: bool) -> tuple[Predictor, list[str] | None]:
    """Return the model. `--classes` are what an open-vocabulary detector finds. For a command that
    `keeps_some` of another model's classes, they are returned."""
    is_filter = keeps_some and not is_open_vocabulary(args.checkpoint)
    predictor = Predictor(
        args.checkpoint,
        args.config_file,
        classes=None if is_filter else _names(args.classes),
        examples=args.examples,
        outlines=args.segmenter or args.outlines,
    )
    if not (is_filter and args.classes):
        return predictor, None
    return predictor, _names(args.classes, predictor.facts.get("class_names", ()))
