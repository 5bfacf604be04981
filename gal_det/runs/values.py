"""Giving a config value its key's type, and checking its range."""

import ast
import math
import re
from collections.abc import Callable
from typing import Any

from gal_det.adapters.pixels import FLIPS
from gal_det.data.box_checks import BOX_FORMATS
from gal_det.data.formats import FORMATS
from gal_det.engine.solver import OPTIMIZERS
from gal_det.errors import UserError, suggest
from gal_det.gal.heads import HEADS
from gal_det.gal.loss import OBJECTIVES, POLICIES

_CHOICES = {
    "TASK": ("detection", "classification", "regression"),
    "MODEL.DETR.CLASS_LOSS": ("softmax", "focal"),
    "DATASETS.BOX_FORMAT": BOX_FORMATS,
    "DATASETS.FORMAT": ("auto", *dict.fromkeys(format.key for format in FORMATS)),
    "DATASETS.DATES": ("none", "auto", "day_first", "month_first"),
    "MODEL.CLASSIFIER.CLASS_WEIGHTS": ("none", "balanced"),
    "DATASETS.DECIMAL": ("auto", "point", "comma"),
    "DATASETS.HEADER": ("auto", "yes", "no"),
    "INPUT.RANDOM_FLIP": FLIPS,
    "SOLVER.OPTIMIZER": OPTIMIZERS,
    "SOLVER.LR_SCHEDULER_NAME": ("WarmupMultiStepLR", "WarmupCosineLR"),
    "SOLVER.AMP.DTYPE": ("auto", "bfloat16", "float16"),
    "COMPARE.SPLIT": ("test", "val"),
    "GAL.HEAD": HEADS,
    "GAL.POLICY": POLICIES,
    "GAL.OBJECTIVE": OBJECTIVES,
}
# Other empty tuples hold text.
_ITEM_TYPES = {
    "SOLVER.STEPS": int,
    "SOLVER.STEP_EPOCHS": float,
    "INPUT.FRAME": int,
    "INPUT.LEVELS": float,
}
_LENGTHS = {
    "PIXEL_MEAN": 3,
    "PIXEL_STD": 3,
    "BETAS": 2,
    "ZOOM": 2,
    "SIZE": 2,
    "FRAME": 2,
    "LEVELS": 2,
}
_NEVER_EMPTY = ("WIDTHS", "MIN_SIZE_TRAIN", "RESIZE")
# The first pattern that matches the end of a key gives the range of its numbers.
_RANGES: tuple[tuple[str, str, Callable[[float], bool]], ...] = (
    (r"^SEED", "below 2**31", lambda x: x < 2**31),
    (r"PIXEL_MEAN", "from 0 to 255", lambda x: 0 <= x <= 255),
    (r"INPUT.LEVELS", "a number", lambda x: True),
    (r"\.LEVELS", "from 1 to 4", lambda x: 1 <= x <= 4),
    (r"TILE.SIZE", "0, or at least 32", lambda x: x == 0 or x >= 32),
    (r"TEST_FRACTION", "between 0 and 1", lambda x: 0 < x < 1),
    (r"TEST_CROP", "above 0 and at most 1", lambda x: 0 < x <= 1),
    (r"ALPHA|ERASING|WARMUP_FACTOR|JITTER|SPLICE|SATURATION", "from 0 to 1", lambda x: 0 <= x <= 1),
    (
        r"IOU|DROPOUT|DROP_PATH|SMOOTHING|FRACTION|EMA_DECAY|MOMENTUM|BETAS",
        "at least 0 and below 1",
        lambda x: 0 <= x < 1,
    ),
    (
        r"PIXEL_STD|WIDTHS|HIDDEN|DIM|NHEADS|FEEDFORWARD|DEC_LAYERS|QUERIES|SIZE|SIZE_\w+|ZOOM"
        r"|SOLVER.IMS_PER_BATCH|ACCUMULATE|SOLVER.EPOCHS|\.EPS|GAMMA|\.K|CLIP_VALUE|LOG_PERIOD|KEPT"
        r"|BETA|PER_IMAGE|\.SEEDS|FRAME|SCALE|ANCHOR_CELLS|DENSE_MATCHES|REPEATS|EMBEDDING",
        "positive",
        lambda x: x > 0,
    ),
    (r"", "at least 0", lambda x: x >= 0),
)
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


def _check_encoding(name: str) -> None:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise UserError(
            f"DATASETS.ENCODING must be auto or an encoding, such as gbk or cp1251, not '{name}'."
        ) from None


def _scalar(key: str, value: Any, kind: type) -> Any:
    if isinstance(value, list | tuple | dict):
        raise UserError(f"{key} takes a single value, not {value!r}.")
    text = "" if value is None else str(value)
    if kind is bool:
        if text.lower() not in _TRUTH:
            raise UserError(f"{key} must be True or False, not {value!r}.")
        return _TRUTH[text.lower()]
    if kind is str:
        text = {"True": "yes", "False": "no"}.get(text, text) if key in _CHOICES else text
        text = "" if text in ('""', "''") else text
        choices = {choice.lower(): choice for choice in _CHOICES.get(key, ())}
        if choices and text.lower() not in choices:
            options = _CHOICES[key]
            raise UserError(
                f"{key} must be one of {', '.join(options)}, not '{text}'.{suggest(text, options)}"
            )
        if key == "DATASETS.ENCODING" and text != "auto":
            _check_encoding(text)
        return choices.get(text.lower(), text)
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise UserError(f"{key} must be a {'whole ' * (kind is int)}number, not {value!r}.")
    wanted, holds = next(rule[1:] for rule in _RANGES if re.search(f"({rule[0]})$", key))
    if not holds(number):
        raise UserError(f"{key} must be {wanted}, not {text}.")
    return kind(number)


def _items(value: Any, kind: type) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    text = "" if value is None else str(value).strip()
    if text[:1] + text[-1:] in ("()", "[]"):
        try:
            return _items(ast.literal_eval(text), kind)
        except (ValueError, SyntaxError, RecursionError):
            return [part.strip(" '\"") for part in text[1:-1].split(",") if part.strip()]
    if kind is not str:
        return [part for part in text.split(",") if part.strip()]
    return [text] if text else []


def convert(key: str, value: Any, default: Any) -> Any:
    """A value from YAML or the command line, as the type of the key's default."""
    if not isinstance(default, tuple):
        return _scalar(key, value, type(default))
    kind = type(default[0]) if default else _ITEM_TYPES.get(key, str)
    items = tuple(_scalar(key, item, kind) for item in _items(value, kind))
    name = key.rpartition(".")[2]
    right_length = len(items) == _LENGTHS.get(name, len(items)) or items == default
    if not right_length or (name in _NEVER_EMPTY and not items):
        raise UserError(f"{key} takes {_LENGTHS.get(name, 'one or more')} values, not {value!r}.")
    if key == "INPUT.LEVELS" and items and items[0] >= items[1]:
        raise UserError(f"{key} takes a low value and a higher one, not {value!r}.")
    return items
