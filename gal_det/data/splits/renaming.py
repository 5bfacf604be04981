"""`DATASETS.RENAME`, and the classes that may need it."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from gal_det.data.discovery.layout import Data
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.problems import Problems
from gal_det.errors import UserError, some

_FEW, _SIZEABLE = 3, 20  # examples of a class, in a set that has so many in all
_NUMBERED = ("", "n", "c", "class", "label", "name", "category")  # these have only their number


def split_rules(texts: Sequence[str]) -> tuple[str, ...]:
    """Split the rules. One text may hold several, with commas between them."""
    each = (re.findall(r"([^=]+=[^,=]*)(?:,|$)", t) if t.count("=") > 1 else [t] for t in texts)
    return tuple(rule for rules in each for rule in rules)


def _rule(text: str) -> tuple[str, str]:
    pattern, equals, name = text.rpartition("=")
    if not (pattern and equals):
        raise UserError(f"DATASETS.RENAME takes PATTERN=NAME, or PATTERN= to drop; not '{text}'.")
    return pattern.strip(), name.strip()


def _fits(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def _still_labelled(data: BoxSet, new: Sequence[str]) -> np.ndarray:
    """Return each image's classes by their `new` names. A merged class needs all of its parts."""
    parts = Counter(new)
    name_of = dict(zip(data.class_names, new, strict=True))
    found = (Counter(map(name_of.get, names)) for names in data.each_labelled_for())
    return np.array([frozenset(k for k in own if k and own[k] == parts[k]) for own in found])


def renamed(data: Data, rules: Sequence[str], used: set[str]) -> Data:
    """Rename the classes. The first rule that fits a class counts. Those that do are added to
    `used`."""
    if not rules:
        return data
    if not isinstance(data, BoxSet | LabelledImages):
        raise UserError("DATASETS.RENAME is for the classes of images, not for tables.")
    new = []
    for name in data.class_names:
        fitting = [rule for rule in rules if _fits(name, _rule(rule)[0])]
        new.append(_rule(fitting[0])[1] if fitting else name)
        used.update(fitting)
    names = list(filter(None, dict.fromkeys(new)))
    if not names:
        raise UserError("DATASETS.RENAME drops every class.")
    labels = np.array([names.index(name) if name else -1 for name in new])[data.labels]
    if isinstance(data, LabelledImages):
        return replace(data, labels=labels, class_names=names).subset(np.flatnonzero(labels >= 0))
    ids = [data.class_ids[new.index(name)] for name in names]
    if data.labelled_for is not None:
        data = replace(data, labelled_for=_still_labelled(data, new))
    return replace(data, labels=labels, class_names=names, class_ids=ids).keep_boxes(labels >= 0)


def report_unused_rules(rules: Sequence[str], used: set[str], problems: Problems) -> None:
    for rule in rules:
        if rule not in used:
            problems.warn("Rules of DATASETS.RENAME that fit no class", rule)


def report_untidy(train: BoxSet | LabelledImages, problems: Problems) -> None:
    counts = Counter(train.class_names[k] for k in train.labels)
    alike = defaultdict(list)
    for name, count in counts.items():
        if count < _FEW and counts.total() >= _SIZEABLE:
            what = "Classes with too few examples to learn; add some, or see DATASETS.RENAME"
            problems.warn(what, f"{name} ({count})")
        stem = re.sub(r"[\W_]*\d+\W*$", "", name).casefold()
        alike[name.casefold() if stem in _NUMBERED else stem].append(name)
    for names in (names for names in alike.values() if len(names) > 1):
        what = (
            "Class names that differ only by case or a number; DATASETS.RENAME merges them, as in"
        )
        problems.warn(f"{what} 'can*=can'", some(names, 8))
