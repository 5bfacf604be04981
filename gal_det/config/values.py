"""A key's declaration, which gives a value from YAML or the command line its type and checks it."""

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from gal_det.errors import UserError, suggest

T = TypeVar("T", float, str)
Value = bool | int | float | str | tuple[float | str, ...]
Values = Mapping[str, Value]  # by dotted key

SOME = -1  # as a `count`: one or more
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


class Rule(NamedTuple, Generic[T]):
    wanted: str  # it follows "must be"
    holds: Callable[[T], bool]
    choices: tuple[str, ...] = ()


def one_of(*names: str) -> Rule[str]:
    choices = tuple(dict.fromkeys(names))
    return Rule(f"one of {', '.join(choices)}", lambda text: text in choices, choices)


def _is_encoding(name: str) -> bool:
    try:
        return name == "auto" or bool("a".encode(name))
    except (LookupError, ValueError):
        return False


POSITIVE = Rule[float]("positive", lambda x: x > 0)
SHARE = Rule[float]("from 0 to 1", lambda x: 0 <= x <= 1)
HEAD_SIZE = Rule("0, or a multiple of 32 from 64", lambda x: x == 0 or (x >= 64 and x % 32 == 0))
BELOW_ONE = Rule[float]("at least 0 and below 1", lambda x: 0 <= x < 1)
ENCODING_NAME = Rule("auto or an encoding, such as gbk or cp1251", _is_encoding)
_NOT_NEGATIVE = Rule[float]("at least 0", lambda x: x >= 0)


def _items(value: object, kind: type) -> list[object]:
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


@dataclass(frozen=True)
class Key:
    default: Value
    rule: Rule | None = None  # for the value, or for each item of a tuple
    of: type = str  # the items' type, where the default is an empty tuple
    count: int = 0  # the items that a tuple takes; 0 is any number
    rising: bool = False  # a low item, then a higher one

    def convert(self, name: str, value: object) -> Value:
        if not isinstance(self.default, tuple):
            return self._scalar(name, value, type(self.default))
        kind = type(self.default[0]) if self.default else self.of
        items = tuple(self._scalar(name, item, kind) for item in _items(value, kind))
        fits = bool(items) if self.count == SOME else self.count in (0, len(items))
        if not fits and items != self.default:
            count = "one or more" if self.count == SOME else self.count
            raise UserError(f"{name} takes {count} values, not {value!r}.")
        if self.rising and items and float(items[0]) >= float(items[1]):
            raise UserError(f"{name} takes a low value and a higher one, not {value!r}.")
        return items

    def _scalar(self, name: str, value: object, kind: type) -> float | str:
        if isinstance(value, list | tuple | dict):
            raise UserError(f"{name} takes a single value, not {value!r}.")
        text = "" if value is None else str(value)
        if kind is bool:
            if text.lower() not in _TRUTH:
                raise UserError(f"{name} must be True or False, not {value!r}.")
            return _TRUTH[text.lower()]
        if kind is str:
            return self._text(name, "" if text in ('""', "''") else text)
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (kind is int and not number.is_integer()):
            wanted = "whole number" if kind is int else "number"
            raise UserError(f"{name} must be a {wanted}, not {value!r}.")
        if not (rule := self.rule or _NOT_NEGATIVE).holds(number):
            raise UserError(f"{name} must be {rule.wanted}, not {text}.")
        return kind(number)

    def _text(self, name: str, text: str) -> str:
        rule = self.rule
        if rule and rule.choices:
            text = {"True": "yes", "False": "no"}.get(text, text)  # YAML reads those as truths
            text = {choice.lower(): choice for choice in rule.choices}.get(text.lower(), text)
        if rule and not rule.holds(text):
            hint = suggest(text, rule.choices)
            raise UserError(f"{name} must be {rule.wanted}, not '{text}'.{hint}")
        return text
