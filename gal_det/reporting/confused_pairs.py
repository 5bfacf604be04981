"""The pairs of classes that a model confuses, and whether a mirror is the cause."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gal_det.data.images.twins import Twins
from gal_det.errors import some
from gal_det.reporting.findings import Findings, commonest_mix_ups
from gal_det.reporting.pages import PageTable, Section

_MOST_PAIRS = 10
_NOTABLE_SHARE = 0.1  # of a pair's objects


def _relation(twins: Twins, pair: tuple[str, str]) -> str:
    kinds = "mirror images", "mirror images, top to bottom", "each other's quarter turn"
    related = (kind for kind, own in zip(kinds, twins, strict=True) if {pair, pair[::-1]} & own)
    return next(related, "")


def with_confused_pairs(
    findings: Findings,
    names: Sequence[str],
    counts: np.ndarray,
    mistakes: tuple[np.ndarray, np.ndarray],
    find_twins: Callable[[], Twins],
) -> Findings:
    """Add the pairs. `mistakes` are true labels and those given instead, and `counts` says how many
    samples each class has."""
    ranked = commonest_mix_ups(np.minimum(*mistakes), np.maximum(*mistakes))[:_MOST_PAIRS]
    if not ranked:
        return findings
    twins = find_twins()
    rows, mirrored = [], []
    for first, second, times in ranked:
        pair = names[first], names[second]
        samples = counts[first] + counts[second]
        rows.append([" and ".join(pair), _relation(twins, pair), f"{times:,}", f"{samples:,}"])
        if rows[-1][1] and times >= _NOTABLE_SHARE * samples:
            mirrored.append(rows[-1][0])
    table = PageTable(["classes", "they are", "times confused", "in the test"], rows, words=[1])
    section = Section("Confused classes", "The commonest pairs, in either direction.", table)
    advice = findings.advice
    if mirrored:
        advice = [
            f"It confuses classes that are mirror images: {some(mirrored, 3)}. If training"
            " flipped their images, it taught one as the other. List them in INPUT.UNMIRRORED, or"
            " set INPUT.RANDOM_FLIP none.",
            *advice,
        ]
    return replace(findings, advice=advice, sections=[section, *findings.sections])
