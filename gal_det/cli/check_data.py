"""`gal-det check-data`."""

import logging
import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from fvcore.common.config import CfgNode
from PIL import Image
from tabulate import tabulate

from gal_det.adapters.task import task_named
from gal_det.builders.build import prepare
from gal_det.checkpoint.needs import with_weights
from gal_det.checkpoint.sources import read_named
from gal_det.config.data_options import read_options, sources
from gal_det.config.layers import Layer, get_cfg, layered
from gal_det.config.written import pairs
from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.images.skeletons import posed_boxes
from gal_det.data.problems import Problems
from gal_det.data.splits.loading import read_given
from gal_det.data.splits.partition import hold_out_missing
from gal_det.data.splits.renaming import report_untidy
from gal_det.data.splits.sources import Splits, by_name
from gal_det.data.tables.columns import class_words
from gal_det.data.tables.table import Table
from gal_det.engine.hardware import choose_device
from gal_det.engine.world import World
from gal_det.errors import UserError, printable, some
from gal_det.files import write_text
from gal_det.ownership import discard, is_ours
from gal_det.plan.context import Machine
from gal_det.plan.planner import plan_run, with_levels
from gal_det.reporting import fonts, pictures
from gal_det.runs.request import Request

_SHOWN = 10  # places of each problem; a file has them all
_Tiles = list[tuple[Image.Image, str]]  # pictures with their captions


def _print_rows(rows: Iterable[Sequence[object]], header: Sequence[str]) -> None:
    """Print a table. Words stay as written, even if they look like numbers."""
    cells = [
        [f"{cell:,}" if isinstance(cell, int) else printable(cell) for cell in row] for row in rows
    ]
    if cells:
        print(f"\n{tabulate(cells, header, disable_numparse=True)}")


def _print_table(columns: dict[str, dict[str, int]], corner: str) -> None:
    rows = dict.fromkeys(row for column in columns.values() for row in column)
    cells = ([row, *(column.get(row, 0) for column in columns.values())] for row in rows)
    _print_rows(cells, [corner, *columns])


def _count_classes(splits: Mapping[str, BoxSet | LabelledImages], problems: Problems) -> None:
    counts = {
        split: dict.fromkeys(data.class_names, 0)
        | Counter(data.class_names[k] for k in data.labels)
        for split, data in splits.items()
    }
    _print_table(counts, "class")
    report_untidy(splits["train"], problems)
    for split, column in counts.items():
        for name, count in column.items():
            if count and not counts["train"].get(name):
                problems.warn("Classes that the training split lacks", f"{name} (in {split})")


def _check_boxes(splits: dict[str, BoxSet], problems: Problems) -> _Tiles:
    def summary(data: BoxSet) -> dict[str, int]:
        each = data.objects_per_image()
        sides = np.sqrt(data.boxes[:, 2:].prod(axis=1))
        sizes = np.histogram(data.areas, [0, 32**2, 96**2, np.inf])[0].tolist()
        spread = (
            np.percentile(sides, [0, 50, 100]).round().astype(int).tolist()
            if len(sides)
            else [0] * 3
        )
        return {
            "images": len(data),
            "  without objects": int((each == 0).sum()),
            "boxes": len(data.labels),
            **({"  with an outline": int(data.is_outlined.sum())} if data.outlines else {}),
            **({"  with keypoints": int(posed_boxes(data).sum())} if data.extras else {}),
            "  crowd regions": int(data.crowd.sum()),
            "  most in an image": int(each.max(initial=0)),
            **dict(
                zip(("small (under 32 px)", "medium", "large (over 96 px)"), sizes, strict=True)
            ),
            **dict(zip(("smallest side, px", "median side", "largest side"), spread, strict=True)),
        }

    _print_table({split: summary(data) for split, data in splits.items()}, "")
    _count_classes(splits, problems)
    if not splits["train"].objects_per_image().any() and not problems.errors:
        problems.fail("The training split has no usable box", f"{len(splits['train'])} images")
    tiles = []
    for split, data in splits.items():
        data = data.with_classes(splits["train"].class_names, splits["train"].class_ids)
        for index in pictures.spread(len(data), 12 // len(splits)):
            try:
                image = pictures.fit(data.image(index), pictures.TILE)
            except UserError:
                continue  # it is among the problems
            image = pictures.draw_objects(image, data[index].without_crowds(), data.size(index))
            tiles.append((image, f"{split}: {os.path.basename(data.file(index))}"))
    return tiles


def _check_labels(splits: dict[str, LabelledImages], problems: Problems) -> _Tiles:
    _print_table({split: {"images": len(data)} for split, data in splits.items()}, "")
    _count_classes(splits, problems)
    if len(splits["train"].class_names) < 2:
        problems.fail("Classification needs two classes", some(splits["train"].class_names))
    return [
        (
            pictures.fit(data.image(i), 160),
            f"{split}: {fonts.legible(data.class_names[data.labels[i]], data.labels[i])}",
        )
        for split, data in splits.items()
        for i in pictures.spread(len(data), 24 // len(splits))
    ]


def _check_table(cfg: CfgNode, splits: dict[str, Table], problems: Problems) -> _Tiles:
    for split, table in splits.items():
        targets = [name.casefold() for name in cfg.DATASETS.TARGET]
        rows = []
        for name in table.columns:
            is_exact = name.casefold() in targets and not table.is_numeric(name)
            is_exact &= cfg.DATASETS.EXACT_CLASSES
            cells = class_words(table, name, is_exact, cfg.DATASETS.MISSING)
            words = cells.value_counts().index
            kind = "text"
            about = some((w if len(w) <= 20 else f"{w[:19]}…" for w in words), 4)
            if table.frame[name].isna().all():
                kind = "empty"
            elif table.is_numeric(name):
                try:
                    low, middle, high = np.nanpercentile(table.numbers(name), [0, 50, 100])
                    kind, about = "number", f"{low:g} to {high:g}, median {middle:g}"
                except UserError as error:
                    problems.fail("Words in a column of numbers", error)
            rows.append([name, kind, int(cells.isna().sum()), about])
        _print_rows(rows, [f"{split} column", "kind", "missing", "values"])
    return []


@contextmanager
def _logged_warnings() -> Iterator[list[logging.LogRecord]]:
    """Collect the doubts that readers log at once."""
    records: list[logging.LogRecord] = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = records.append  # type: ignore[method-assign, assignment]
    logging.getLogger("gal_det").addHandler(handler)
    try:
        yield records
    finally:
        logging.getLogger("gal_det").removeHandler(handler)


def _try_preparing(cfg: CfgNode, given: Splits) -> None:
    """Prepare as training would, so that the plan, the warnings and the refusals are the same."""
    is_table = isinstance(given.train, Table)
    if is_table and not cfg.DATASETS.TARGET:
        return
    print()
    if len(given.train) < 2 and given.test is None:
        given = replace(given, test=given.train)
    found = hold_out_missing(given, sources(cfg))
    cfg = layered(cfg, Layer.REQUIRED, {"PLAN.MINUTES": 0.0})
    if not is_table:
        weights = read_named(cfg)
        world = World(choose_device(cfg.MODEL.DEVICE))
        cfg = with_weights(cfg, weights, task_named(cfg.TASK).network(cfg))
        machine = Machine(world, ranks=1, may_work=False)
        cfg = plan_run(cfg, found, weights, machine, started=0.0).cfg
    prepare(cfg, found)


def _check(cfg: CfgNode, args: Namespace, problems: Problems) -> None:
    options = replace(read_options(cfg), check_images=sys.maxsize)
    given = read_given(sources(cfg), cfg.TASK, options, problems)
    for name, layout in given.layouts.items():
        print(printable(f"{name}: {layout.task} data, read as {layout.format}"))
    splits = by_name(given.splits)
    if given.tests_on_val and "test" in splits:
        splits["val"] = splits.pop("test")
    if len(splits) == 1:
        print("It has no splits, so training will hold out a seeded test split.")
        if len(splits["train"]) == 1:
            problems.warn("One sample cannot be split, so training needs DATASETS.TEST", args.path)
    cfg = with_levels(cfg, splits["train"])
    if cfg.INPUT.LEVELS:
        splits = {
            split: replace(data, levels=cfg.INPUT.LEVELS)
            for split, data in splits.items()
            if not isinstance(data, Table)
        } or splits
    checks: dict[type, Callable[..., _Tiles]] = {
        BoxSet: _check_boxes,
        LabelledImages: _check_labels,
        Table: partial(_check_table, cfg),
    }
    if tiles := checks[type(splits["train"])](splits, problems):
        sheet = Path(args.output, "samples.png")
        pictures.save_sheet(tiles, 4 if cfg.TASK == "detection" else 8, sheet)
        print(f"\nSamples are drawn in {sheet}")
    if not problems.errors:
        _try_preparing(cfg, given.splits)


def _tell(problems: Problems, file: Path) -> None:
    lists = {
        f"\n{level}: {what} ({len(places)})": places
        for level, found in (("Warning", problems.warnings), ("Error", problems.errors))
        for what, places in found.items()
    }
    for title, places in lists.items():
        rest = [f"and {len(places) - _SHOWN:,} more, in {file}"] if places[_SHOWN:] else []
        print(printable("\n  ".join([title, *places[:_SHOWN], *rest])))
    if any(len(places) > _SHOWN for places in lists.values()):
        whole = ("\n  ".join([title, *places]) for title, places in lists.items())
        write_text(file, printable("\n".join(whole)).lstrip() + "\n")
    elif is_ours(file):  # of an earlier check
        discard(file)


def run(args: Namespace) -> None:
    has_path = args.path != "DATASETS.TRAIN"
    given = pairs(args.overrides if has_path else [args.path, *args.overrides])
    named = layered(get_cfg(), Layer.USER, {"DATASETS.TRAIN": given.get("DATASETS.TRAIN", ())})
    (args.path, *_) = named.DATASETS.TRAIN or [args.path]
    problems = Problems()
    with _logged_warnings() as logged:
        _check(Request(None, args.path, given).config(), args, problems)
    _tell(problems, Path(args.output, "problems.txt"))
    if problems.errors:
        raise UserError(f"{args.path} cannot be trained on until the errors above are mended.")
    print("\nReady to train." if problems.warnings or logged else "\nNo problems found.")
