"""`gal-det check-data`."""

import os
import sys
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from gal_det.adapters import pictures
from gal_det.config import get_cfg
from gal_det.data.boxes import BoxSet
from gal_det.data.discover import discover, resolve
from gal_det.data.images import read_image
from gal_det.data.labelled import LabelledImages
from gal_det.data.problems import Problems
from gal_det.errors import UserError, some
from gal_det.runs.configs import pairs, set_values
from gal_det.runs.tasks import learn_facts, read_options


def _print_table(columns: dict[str, dict[str, Any]], corner: str) -> None:
    rows = dict.fromkeys(row for column in columns.values() for row in column)
    cells = [[row, *(column.get(row, 0) for column in columns.values())] for row in rows]
    print(f"\n{tabulate(cells, [corner, *columns], floatfmt='g', intfmt=',')}")


def _count_classes(splits: dict[str, Any], problems: Problems) -> None:
    counts = {
        split: dict.fromkeys(data.class_names, 0)
        | Counter(data.class_names[k] for k in data.labels)
        for split, data in splits.items()
    }
    _print_table(counts, "class")
    for split, column in counts.items():
        for name, count in column.items():
            if count and not counts["train"].get(name):
                problems.warn("Classes that the training split lacks", f"{name} (in {split})")


def _shared_files(files: dict[str, np.ndarray], problems: Problems) -> None:
    for split, others in files.items():
        for file in np.intersect1d(files["train"], others) if split != "train" else ():
            problems.warn(f"Images in both train and {split}", os.fsdecode(file))


def _check_boxes(splits: dict[str, BoxSet], problems: Problems) -> list[Any]:
    def summary(data: BoxSet) -> dict[str, Any]:
        each, sides = data.objects_per_image(), np.sqrt(data.boxes[:, 2:].prod(axis=1))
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
            "  crowd regions": int(data.crowd.sum()),
            "  most in an image": int(each.max(initial=0)),
            **dict(
                zip(("small (under 32 px)", "medium", "large (over 96 px)"), sizes, strict=True)
            ),
            **dict(zip(("smallest side, px", "median side", "largest side"), spread, strict=True)),
        }

    _print_table({split: summary(data) for split, data in splits.items()}, "")
    _count_classes(splits, problems)
    _shared_files({split: data.files for split, data in splits.items()}, problems)
    tiles = []
    for split, data in splits.items():
        data = data.with_classes(splits["train"].class_names, splits["train"].class_ids)
        for index in pictures.spread(len(data), 12 // len(splits)):
            try:
                image = pictures.fit(
                    read_image(data.file(index), None, data.size(index)), pictures.TILE
                )
            except UserError:
                continue  # it is among the problems
            corners, labels = data.objects(index)
            shares = np.sort((corners / (data.size(index) * 2)).reshape(-1, 2, 2), axis=1).reshape(
                -1, 4
            )
            names = [data.class_names[k] for k in labels]
            caption = f"{split}: {os.path.basename(data.file(index))}"
            tiles.append(
                (pictures.draw_boxes(image, shares.clip(0, 1), labels.tolist(), names), caption)
            )
    return tiles


def _check_labels(splits: dict[str, LabelledImages], problems: Problems) -> list[Any]:
    _print_table({split: {"images": len(data)} for split, data in splits.items()}, "")
    _count_classes(splits, problems)
    return [
        (pictures.fit(data.image(i), 160), f"{split}: {data.class_names[data.labels[i]]}")
        for split, data in splits.items()
        for i in pictures.spread(len(data), 24 // len(splits))
    ]


def _check_table(splits: dict[str, Any], problems: Problems) -> list[Any]:
    for split, table in splits.items():
        rows = []
        for name in table.columns:
            kind, about = "text", some(table.words(name).value_counts().index, 4)[:60]
            if table.frame[name].isna().all():
                kind = "empty"
            elif table.is_numeric(name):
                try:
                    low, middle, high = np.nanpercentile(table.numbers(name), [0, 50, 100])
                    kind, about = "number", f"{low:g} to {high:g}, median {middle:g}"
                except UserError as error:
                    problems.fail("Words in a column of numbers", error)
            rows.append([name, kind, int(table.frame[name].isna().sum()), about])
        print(f"\n{tabulate(rows, [f'{split} column', 'kind', 'missing', 'values'])}")
    return []


def run(args: Namespace) -> None:
    cfg = get_cfg()
    set_values(cfg, pairs(args.overrides))
    layout, problems = discover(resolve(args.path)), Problems()
    cfg.TASK = layout.task
    print(f"{args.path}: {layout.task} data, read as {layout.format}")
    options = replace(read_options(cfg), check_images=sys.maxsize)
    order = [split for split in ("train", "val", "test") if split in layout.splits]
    splits = {split: layout.splits[split](options, problems) for split in order}
    if len(splits) == 1:
        print("It has no splits, so training will hold out a seeded test split.")
    check: dict[str, Any] = {
        "detection": _check_boxes,
        "classification": _check_labels,
        "regression": _check_table,
    }
    if tiles := check[layout.task](splits, problems):
        sheet = Path(args.output, "samples.png")
        pictures.save_sheet(tiles, 4 if layout.task == "detection" else 8, sheet)
        print(f"\nSamples are drawn in {sheet}")
    if cfg.DATASETS.TARGET and not problems.errors:
        learn_facts(cfg, splits["train"])
    for level, found in (("Warning", problems.warnings), ("Error", problems.errors)):
        for what, places in found.items():
            print(f"\n{level}: {what} ({len(places)})", *places, sep="\n  ")
    if problems.errors:
        raise UserError(f"{args.path} cannot be trained on until the errors above are mended.")
    print("\nReady to train." if problems.warnings else "\nNo problems found.")
