"""A detector's part of the run's report."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.twins import find_twins
from gal_det.evaluation import matching
from gal_det.evaluation.counting import COUNT_ERROR, counts_in_words
from gal_det.evaluation.thresholds import for_each
from gal_det.reporting import pictures
from gal_det.reporting.confused_pairs import with_confused_pairs
from gal_det.reporting.findings import Findings, bootstrap, confusions, weakest_first
from gal_det.reporting.pages import PageTable, Picture, Section
from gal_det.structures.geometry import UNIT, ious, whole
from gal_det.structures.objects import Objects

# What each kind of error is, and what to try where it costs most.
_ERRORS = {
    "class": (
        "on an object, but of another class",
        "Add examples of the classes that get confused.",
    ),
    "place": ("of the right class, but off its object", "Train for longer, or on larger inputs."),
    "class and place": ("near an object, and of another class", "Train for longer."),
    "duplicate": ("on an object that was already found", "Train for longer."),
    "background": (
        "where nothing is labelled",
        "Look at the confident ones below: label them if they are real, and else add images of such"
        " background.",
    ),
    "missed": ("objects with no detection near", "Add images like the worst ones below."),
}
_SIZES = {"APs": "small, under 32 pixels", "APm": "medium", "APl": "large, over 96 pixels"}
_PANEL, _CLOSE_UP = 500, 160  # pixels
_MOST_CLASSES = 40
_RED, _GREEN = 1, 2  # in `pictures.COLOURS`


@dataclass
class _Test:
    truth: BoxSet
    predictions: Sequence[Objects]
    results: Mapping[str, float | None]
    threshold: float
    class_thresholds: Mapping[str, float]

    @cached_property
    def thresholds(self) -> np.ndarray:
        return for_each(self.truth.class_names, self.threshold, self.class_thresholds)

    @cached_property
    def is_sure(self) -> np.ndarray:
        return self.matched.scores >= self.thresholds[self.matched.labels]

    @cached_property
    def matched(self) -> matching.Matched:
        return matching.match_all(self.truth, self.predictions)

    @cached_property
    def lost(self) -> dict[str, float]:
        return matching.lost_ap(self.truth, self.matched)

    @cached_property
    def by_class(self) -> list[tuple[str, int, float | None]]:
        names = self.truth.class_names
        counts = np.bincount(self.truth.labels[~self.truth.crowd], minlength=len(names)).tolist()
        return [
            (name, n, self.results.get(f"AP-{name}")) for name, n in zip(names, counts, strict=True)
        ]

    @cached_property
    def shown(self) -> matching.Matched:
        """Return the detections above the threshold. A miss inside a crowd region is neither right
        nor wrong."""
        return self.matched.only(self.is_sure & self.matched.counted[:, 0])

    def outcome(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows of an image's right and of its false detections, and a mask of its missed
        objects."""
        own = self._by_image[index]
        objects = np.arange(*self._first_objects[index : index + 2])
        rows, hits, found = self.shown.rows[own], self.shown.hits[own, 0], self.shown.objects[own]
        return rows[hits], rows[~hits], ~np.isin(objects, found[hits])

    @cached_property
    def _first_objects(self) -> np.ndarray:
        return np.cumsum([0, *self.truth.objects_per_image()])

    @cached_property
    def _by_image(self) -> list[np.ndarray]:
        counts = np.bincount(self.shown.images, minlength=len(self.truth))
        return np.split(np.argsort(self.shown.images, kind="stable"), counts.cumsum())

    def name(self, index: int) -> str:
        return os.path.basename(self.truth.file(index))


def _advice(test: _Test) -> list[str]:
    ap, ap50, small, large = (test.results.get(key) for key in ("AP", "AP50", "APs", "APl"))
    if ap is None or ap50 is None:
        return []
    advice = []
    kind = max(test.lost, key=test.lost.__getitem__)
    if (recall := test.shown.hits[:, 0].sum() / test.truth.objects_per_image().sum()) < 0.5:
        least = "thresholds" if test.class_thresholds else f"threshold of {test.threshold:.2f}"
        advice.append(
            f"At its {least} it finds only {recall:.0%} of the objects."
            " predict --threshold takes a lower one; the curve below shows the price."
        )
    if ap50 - ap > 100 - ap50:
        advice.append(
            f"Loose boxes cost most: AP50 is {ap50:.0f}, and the {ap50 - ap:.0f} points down to AP"
            " are how well boxes fit. Larger inputs help, unless the labels are that loose too."
        )
    if test.lost[kind] >= 1:
        what, remedy = _ERRORS[kind]
        advice.append(
            f"The costliest error is '{kind}' ({what}), at {test.lost[kind]:.1f} points of AP50."
            f" {remedy}"
        )
    score, name, count = min((s, name, n) for name, n, s in test.by_class if s is not None)
    if score < ap - 8:
        advice.append(
            f"The weakest class is {name}, with AP {score:.0f} on {count} objects. See below"
            " what it is confused with, check its labels, and add examples of it."
        )
    if small is not None and large is not None and small < large - 15:
        advice.append(
            f"Small objects score {small:.0f} and large ones {large:.0f}. Try larger inputs"
            " (INPUT.FRAME) or tiles (INPUT.TILE.SIZE)."
        )
    return advice


def _errors(test: _Test) -> Section:
    lost = sorted(test.lost.items(), key=lambda pair: -pair[1])
    rows = [[kind, _ERRORS[kind][0], f"{points:.1f}"] for kind, points in lost]
    bars = [points / max(lost[0][1], 5) for _, points in lost]
    text = "What AP50 would gain if all errors of one kind were mended, as TIDE defines them."
    return Section("Where AP is lost", text, PageTable(["error", "", "points"], rows, [1], bars))


def _by_class(test: _Test) -> PageTable:
    """Tabulate precision and recall at each class's threshold, the lowest F1 first."""
    rows = []
    for label, (name, objects, _) in enumerate(test.by_class):
        hits = test.shown.hits[test.shown.labels == label, 0]
        if objects:
            f1 = 2 * hits.sum() / (len(hits) + objects)
            precision = f"{hits.mean():.0%}" if len(hits) else "n/a"
            figures = f"{test.thresholds[label]:.2f}", precision, f"{hits.sum() / objects:.0%}"
            rows.append((f1, [name, *figures, f"{f1:.2f}"]))
    weakest = [row for _, row in sorted(rows)[:_MOST_CLASSES]]
    return PageTable(["class", "threshold", "precision", "recall", "F1"], weakest)


def _thresholds(test: _Test) -> Section:
    counted = test.matched.only(test.matched.counted[:, 0])
    cuts = np.linspace(0.01, 1, 100)
    shown = np.searchsorted(-counted.scores, -cuts, side="right")
    found = np.append(0, counted.hits[:, 0].cumsum())[shown]
    precision = np.where(shown > 0, found / shown.clip(min=1), np.nan)
    recall = found / test.truth.objects_per_image().sum()
    with pictures.figure(1, 1, (5, 2.9)) as (canvas, (axes,)):
        axes.plot(cuts, precision, label="precision")
        axes.plot(cuts, recall, label="recall")
        axes.axvline(test.threshold, color="black", lw=0.8, ls="--", label="shared")
        axes.set(xlabel="threshold", xlim=(0, 1), ylim=(0, 1.03))
        canvas.legend(frameon=False, loc="outside upper center", ncols=3)
        picture = Picture.of_figure(canvas)
    hits = test.shown.hits[:, 0]
    least = "its classes' thresholds" if test.class_thresholds else f"{test.threshold:.2f}"
    share = hits.sum() / test.truth.objects_per_image().sum()
    text = f"At {least}, which predict uses, it finds {share:.0%} of the objects"
    text += f", and {hits.mean():.0%} of its boxes are right." if len(hits) else "."
    text += f" {counts_in_words(test.results)}" if COUNT_ERROR in test.results else ""
    return Section("Precision and recall", text, _by_class(test), [picture])


def _sizes(test: _Test) -> Section:
    known = {name: ap for key, name in _SIZES.items() if (ap := test.results.get(key)) is not None}
    rows = [[name, f"{ap:.1f}"] for name, ap in known.items()]
    bars = [ap / 100 for ap in known.values()]
    return Section(
        "AP by size", "In the images' own pixels.", PageTable(["size", "AP"], rows, bars=bars)
    )


def _confusions(test: _Test) -> Section:
    nothing = len(test.truth.class_names)
    true, predicted = [], []
    for index, found in enumerate(test.predictions):
        right_rows, false_rows, is_missed = test.outcome(index)
        right, false = found[right_rows], found[false_rows]
        missed = test.truth[index].without_crowds()[is_missed]
        fit = ious(false.boxes, missed.boxes) * (false.labels[:, None] != missed.labels)
        mistaken = matching.assign(fit, np.array([0.5]))[:, 0]  # the object of each false box
        unseen = np.delete(missed.labels, mistaken[mistaken >= 0])
        true += [right.labels, np.append(missed.labels, nothing)[mistaken], unseen]
        predicted += [right.labels, false.labels, np.full(len(unseen), nothing)]
    names, text = [*test.truth.class_names, "(nothing)"], "As predict gives them, at IoU 0.5."
    return confusions(names, np.concatenate(true), np.concatenate(predicted), text)


def _side_by_side(test: _Test, index: int) -> Picture:
    size = test.truth.size(index)
    image = pictures.fit(test.truth.image(index), _PANEL)
    right, false, is_missed = test.outcome(index)

    true = test.truth[index].without_crowds().clipped(whole(size)).resized(size, UNIT)
    marks = np.where(is_missed, _RED, _GREEN).tolist()
    labelled = pictures.draw_boxes(image, true.boxes, marks, true.names, ["", "missed", "found"])

    shown = test.predictions[index][np.append(false, right)].resized(size, UNIT)
    marks = [_RED] * len(false) + [_GREEN] * len(right)
    texts = [f"{name} {x:.2f}" for name, x in zip(shown.names, shown.confidence, strict=True)]
    detected = pictures.draw_boxes(image, shown.boxes, marks, texts, ["", "false", "right"])

    caption = f"{test.name(index)}: {is_missed.sum()} missed, {len(false)} false"
    return Picture.of_image(pictures.beside(labelled, detected), caption)


def _worst_images(test: _Test) -> Section:
    outcomes = map(test.outcome, range(len(test.truth)))
    errors = np.array([len(false) + missed.sum() for _, false, missed in outcomes])
    pairs = [_side_by_side(test, i) for i in np.argsort(-errors, kind="stable")[:4] if errors[i]]
    text = "Labels are on the left, with the missed ones in red. Detections are on the right, with"
    return Section("The worst images", f"{text} the false ones in red.", pictures=pairs)


def _close_up(test: _Test, index: int, row: int) -> Picture:
    image = test.truth.image(index)
    found = test.predictions[index][row].resized(test.truth.size(index), image.size)
    caption = f"{found.names[0]} {found.confidence[0]:.2f} in {test.name(index)}"
    return Picture.of_image(pictures.close_up(image, found, _CLOSE_UP), caption)


def _unlabelled(test: _Test) -> Section:
    matched = test.matched
    is_background = (matched.kinds == matching.KINDS.index("background")) & matched.counted[:, 0]
    sure = matched.only(is_background & test.is_sure)
    shown = list(map(partial(_close_up, test), sure.images[:12], sure.rows[:12]))
    text = (
        f"The surest {len(shown)} of {len(sure.rows):,}. They are often objects that lack a label."
    )
    return Section("Confident detections with no label", text, pictures=shown)


def findings_for(
    truth: BoxSet,
    predictions: Sequence[Objects],
    results: Mapping[str, float | None],
    threshold: float,
    class_thresholds: Mapping[str, float] | None = None,
) -> Findings:
    test = _Test(truth.without_shapes(), predictions, results, threshold, class_thresholds or {})
    samples = f"{len(truth):,} test images"
    if results["AP"] is None:
        return Findings("AP", None, samples, ["The test split has no box to find."], [])
    sections = [
        _errors(test),
        _thresholds(test),
        weakest_first("AP by class", "AP", test.by_class),
        _sizes(test),
        _confusions(test),
        _worst_images(test),
        _unlabelled(test),
    ]
    interval = bootstrap(
        len(truth), partial(matching.weighted_ap, truth, test.matched), truth.group_ids
    )
    findings = Findings("AP", interval, samples, _advice(test), sections)
    true = truth.labels[~truth.crowd]
    mistaken = test.shown.only(test.shown.kinds == matching.KINDS.index("class"))
    mistakes = true[mistaken.objects], mistaken.labels
    counts = np.bincount(true, minlength=len(truth.class_names))
    return with_confused_pairs(
        findings, truth.class_names, counts, mistakes, lambda: find_twins(truth)
    )
