"""Which classes each of several merged sets is labelled for: `DATASETS.LABELLED`."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.problems import Problems
from gal_det.errors import some
from gal_det.structures.objects import UNUSED_CLASS


def _present(splits: Iterable[BoxSet]) -> frozenset[str]:
    return frozenset(data.class_names[k] for data in splits for k in np.unique(data.labels))


def _declared(splits: Iterable[BoxSet]) -> frozenset[str]:
    return frozenset(name for data in splits for name in data.class_names)


def with_coverage(data: BoxSet, splits: Sequence[BoxSet], rule: str) -> BoxSet:
    """Say of each image that it is labelled for the classes of its own set, whose `splits` these
    are. A set that says so itself, as LVIS does, stays as it is. So does one without any object,
    which is background."""
    present = _present(splits)
    if data.labelled_for is not None or not present:
        return data
    names = present if rule == "present" else _declared(splits)
    return replace(data, labelled_for=np.full(len(data), names))


def doubt_absent_classes(sets: Mapping[str, Sequence[BoxSet]], problems: Problems) -> None:
    """Warn where a set declares a class of which only another set has objects."""
    anywhere = _present(data for splits in sets.values() for data in splits)
    for name, splits in sets.items():
        present = _present(splits)
        if present and (absent := (_declared(splits) & anywhere) - present):
            problems.warn(
                "A set declares classes of which it has no object, so its images teach that they"
                " are not there. If nobody labelled them in it, set DATASETS.LABELLED present",
                f"{some(sorted(absent))} in {name}",
            )


def images_by_class(labelled_for: Iterable[frozenset[str]]) -> Counter[str]:
    """Count the images that are labelled for each class."""
    images = Counter[str]()
    for names, count in Counter(labelled_for).items():
        images.update(dict.fromkeys(names, count))
    return images


def coverage_in_words(data: BoxSet) -> str:
    """Say which classes only some of the images are labelled for."""
    every = frozenset(data.class_names)
    images = images_by_class(every if own is None else own for own in data.each_labelled_for())
    partly = (name for name in data.class_names if images[name] < len(data))
    shares = some((f"{name} in {images[name]:,}" for name in partly if name != UNUSED_CLASS), 6)
    return (
        f"some classes are labelled in only some of the {len(data):,} images ({shares}); the other"
        " images give them no loss and no score"
    )
