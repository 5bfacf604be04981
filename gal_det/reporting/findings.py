"""What a task has to say of a model's test predictions, for the run's report."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from gal_det.data.splits.group_ids import GroupIds, numbered
from gal_det.reporting.pages import PageTable, Section

F = TypeVar("F", contravariant=True)
P = TypeVar("P")

_RESAMPLES = 400
_MOST_ROWS = 20
_WIDEST_MATRIX = 15


@dataclass(frozen=True)
class Findings:
    metric: str  # a key of the results
    interval: tuple[float, float] | None
    samples: str  # such as "40 test images"
    advice: list[str]
    sections: list[Section]


@runtime_checkable
class HasErrorAnalysis(Protocol[F, P]):
    def explain(
        self, dataset: F, predictions: list[P], results: Mapping[str, float | None]
    ) -> Findings: ...


def _resamples(samples: int) -> Iterator[np.ndarray]:
    """Give a few resamples at a time, as (resamples, samples) counts of how often each sample was
    drawn."""
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLES // 20):
        draws = rng.integers(samples, size=(20, samples))
        yield np.array([np.bincount(row, minlength=samples) for row in draws], dtype=float)


def resampled(
    samples: int, score: Callable[[np.ndarray], np.ndarray], groups: GroupIds = None
) -> np.ndarray:
    """Return the scores of resampled sets, where they have one; `score` takes rows of weights.
    A group's samples are drawn together."""
    group_of = numbered(groups, samples)
    count = int(group_of.max(initial=0)) + 1
    scores = np.concatenate([score(weights[:, group_of]) for weights in _resamples(count)])
    return scores[np.isfinite(scores)]


def bootstrap(
    samples: int, score: Callable[[np.ndarray], np.ndarray], groups: GroupIds = None
) -> tuple[float, float] | None:
    """Return the middle 95% of the `resampled` scores."""
    scores = resampled(samples, score, groups)
    if not (numbered(groups, samples).any() and len(scores)):
        return None
    low, high = np.percentile(scores, [2.5, 97.5]).tolist()
    return low, high


def weakest_first(
    title: str, figure: str, scores: Sequence[tuple[str, int, float | None]]
) -> Section:
    """Tabulate the classes. `scores` are each class's name, count and figure in percent."""
    known = sorted((score, name, count) for name, count, score in scores if score is not None)
    shown = known[:_MOST_ROWS]
    rows = [[name, f"{count:,}", f"{score:.1f}"] for score, name, count in shown]
    text = f"The weakest {len(shown)} of {len(known)}." if shown != known else "The weakest first."
    bars = [score / 100 for score, _, _ in shown]
    return Section(title, text, PageTable(["class", "in the test", figure], rows, bars=bars))


def commonest_mix_ups(true: np.ndarray, predicted: np.ndarray) -> list[list[int]]:
    """Return rows of a true class, another that it was taken for, and how often."""
    pairs, counts = np.unique(
        np.column_stack([true, predicted])[true != predicted], axis=0, return_counts=True
    )
    return np.column_stack([pairs, counts])[np.argsort(-counts, kind="stable")].tolist()


def confusions(names: Sequence[str], true: np.ndarray, predicted: np.ndarray, text: str) -> Section:
    """Tabulate the confusions as a matrix, or with many classes a list."""
    if len(names) > _WIDEST_MATRIX:
        found = commonest_mix_ups(true, predicted)[:_MOST_ROWS]
        rows = [[names[a], names[b], str(count)] for a, b, count in found]
        table = PageTable(["true", "predicted", "times"], rows, words=[1])
        return Section("Confusions", f"The commonest ones. {text}", table)
    counts = np.zeros((len(names), len(names)), dtype=int)
    np.add.at(counts, (true, predicted), 1)
    rows = [[name, *(str(n or "") for n in row)] for name, row in zip(names, counts, strict=True)]
    shades = (counts / counts.sum(axis=1, keepdims=True).clip(min=1)).tolist()
    text = f"Rows are true classes, and columns predicted ones. {text}"
    return Section("Confusions", text, PageTable(["", *names], rows, shades=shades))
