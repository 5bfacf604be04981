"""Tables for regression: one file, or one per split."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from gal_det.data.discovery.layout import Claim, Data, Readers, one_file_per_split
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats.csv_files import SUFFIXES, read_grid
from gal_det.data.images.files import is_image
from gal_det.data.problems import Problems, ReadOptions
from gal_det.errors import UserError, unlogged

_SUFFIXES = (*SUFFIXES, ".xlsx", ".xls", ".parquet", ".pq", ".data")


def _read(path: Path, options: ReadOptions, _: Problems) -> Data:
    from gal_det.data.tables.table import read_table

    return read_table(path, options)


def _lacks_target(path: Path, train: Path, options: ReadOptions) -> bool:
    """Tell whether a table has no value of a target that the training table has."""
    from gal_det.data.tables.table import read_table

    def has_target(file: Path) -> bool:
        with unlogged():
            table = read_table(file, replace(options, trained_decimal="point"))  # either will do
        with suppress(UserError):
            names = [table.find(name, "DATASETS.TARGET") for name in options.target]
            return all(table.typed_words(name, ["?", "NA", "NaN"]).notna().any() for name in names)
        return False

    return bool(options.target) and not has_target(path) and has_target(train)


def _is_about_images(path: Path, scan: Scan) -> bool:
    """Tell whether a table is about images. It then counts only if the user asks for one of its
    columns."""
    options = scan.options
    if (
        options.target
        or options.wants_table
        or options.format == "table"
        or path.suffix.lower() not in SUFFIXES
    ):
        return False
    grid = read_grid(path, scan, whole=False)
    return grid is not None and any(
        scan.has_image(name if is_image(name) else f"{name}.") for name in grid.column(grid.images)
    )


def claim(scan: Scan) -> Claim | None:
    given = scan.given
    if given and (given.suffix.lower() in (".xml", ".json", ".jsonl") or is_image(given.name)):
        return None
    files = (
        [given] if given else [f for f in scan.having(*_SUFFIXES) if not _is_about_images(f, scan)]
    )

    def splits(problems: Problems) -> Readers:
        if not given and scan.images and not scan.options.target:
            what = f"Read as a table, so the folder's {len(scan.images):,} images are not used"
            problems.warn(what, files[0])
        own = [file for file in files if "submission" not in file.name.lower()] or files  # Kaggle's
        found = one_file_per_split(own, scan.root, problems)
        for split in found.keys() - {"train"} if "train" in found else ():
            if _lacks_target(found[split], found["train"], scan.options):
                what = "Splits that have no target are not scored on; predict takes them"
                problems.warn(what, found.pop(split))
        return {split: partial(_read, file) for split, file in found.items()}

    return Claim(files, splits) if files else None
