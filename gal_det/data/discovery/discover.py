"""Telling a data set's format and splits from its path."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from gal_det.data.discovery.layout import UNLISTED, Claim, Data, Layout, Reader, Readers
from gal_det.data.discovery.leftovers import box_like_files, unread_labels
from gal_det.data.discovery.scan import Scan
from gal_det.data.formats import FORMATS, Format
from gal_det.data.images import digits
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading import archives, limits
from gal_det.data.reading.cache import cached
from gal_det.data.reading.code_pages import reading_as
from gal_det.data.reading.paths import is_split_folder, split_named, subfolders
from gal_det.errors import UserError, some, suggest

_UNREAD_IMAGES = (".dcm", ".jxl", ".exr", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".psd", ".tga")
_PACKED = (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".7z", ".rar")
_UNDER_ROOT = {
    "coco_2017_train": "coco/annotations/instances_train2017.json",
    "coco_2017_val": "coco/annotations/instances_val2017.json",
    "cifar10": "cifar-10-batches-py",
    "cifar100": "cifar-100-python",
    "imagenet": "imagenet",
    "boston": "BostonHousing.csv",
    "california": "california_housing.csv",
}
NAMES = (*_UNDER_ROOT, "digit_scenes", "digits", "diabetes")


def resolve(name: str) -> Path:
    """Return the path of a named data set, or the path itself."""
    if name == "digit_scenes":
        return cached(name, digits.write_scenes)
    if name == "digits":
        return cached(name, digits.write_arrays)
    if name == "diabetes":
        from gal_det.data.tables.table import write_diabetes

        return cached(name, write_diabetes)
    if name in _UNDER_ROOT:
        path = Path(os.environ.get("DETECTRON2_DATASETS", "datasets"), _UNDER_ROOT[name])
        if not path.expanduser().exists():
            raise UserError(
                f"The data set {name} is not at {path}. Set $DETECTRON2_DATASETS to the folder that"
                f" holds {_UNDER_ROOT[name]}, or give your copy with --data."
            )
        return path.expanduser()
    path = Path(name).expanduser()
    if not path.exists():
        raise UserError(
            f"The data set {name} does not exist." + (suggest(name, NAMES) or " Check the path.")
        )
    return path


def _what_is_read() -> str:
    return f"The formats that are read: {', '.join(dict.fromkeys(f.name for f in FORMATS))}."


def _scan(path: Path, options: ReadOptions) -> Scan:
    if path.is_file() and path.name.lower().endswith(archives.SUFFIXES):
        path = archives.unpacked(path)
    elif path.suffix.lower() in (".gz", ".bz2", ".xz", ".7z", ".rar") and path.is_file():
        raise UserError(f"{path} is packed in a way that is not read. Unpack it and give that.")
    return Scan.of(path, options)


def _claims(scan: Scan) -> list[tuple[Format, Claim]]:
    """Return the claims in order of preference. One that labels under half as many images as
    another comes last."""
    named = scan.options.format
    claims = []
    for format in FORMATS:
        if scan.options.wants_table and format.key.startswith("csv"):
            continue
        if named in ("auto", format.key) and (claim := format.claim(scan)):
            claims.append((format, claim))
            if scan.given:
                break
    most = max((len(claim.stems or ()) for _, claim in claims), default=0)
    boxes = [pair for pair in claims if pair[0].task == "detection"]
    partial_ones = [
        pair for pair in boxes if pair[1].stems is not None and len(pair[1].stems) < most / 2
    ]
    whole = [pair for pair in boxes if pair not in partial_ones]
    return [*whole, *partial_ones, *claims[len(boxes) :]]


def _tell_of_rivals(claims: list[tuple[Format, Claim]], path: Path, problems: Problems) -> None:
    (chosen, claim), *rivals = claims
    own = set(claim.files)
    for other, theirs in rivals:
        if (
            other.key == chosen.key
            or theirs.stems == frozenset()
            or other.task != chosen.task
            or own.issuperset(theirs.files)
        ):
            continue
        example = next(file for file in theirs.files if file not in own)
        if claim.stems is not None and (lacking := (theirs.stems or frozenset()) - claim.stems):
            raise UserError(
                f"{path} is labelled partly as {chosen.name} and partly as {other.name}: only the"
                f" latter has {len(lacking)} of the images, such as {min(lacking)}. Bring them into"
                f" one format, or choose with DATASETS.FORMAT {chosen.key} or {other.key}."
            )
        problems.warn(
            f"Read as {chosen.name}, though it is also there as {other.name}; for that, set"
            f" DATASETS.FORMAT {other.key}",
            example,
        )


def _nothing_found(scan: Scan, path: Path) -> UserError:
    named, hint = scan.options.format, ""
    for file in scan.having(".json"):
        limits.check_memory(file, 3)
    if packed := scan.having(*_PACKED):
        hint = f" {packed[0]} is an archive: unpack it, or give it as the data."
    elif seen := scan.having(".json", ".xml", ".txt", ".csv"):
        hint = f" {seen[0]} is none of them."
    elif not scan.given and scan.images:
        hint = f" Its {len(scan.images):,} images have no label files or class folders."
        hint += " If they hold none of your classes, give the folder as DATASETS.BACKGROUND."
    kind = "data set" if named == "auto" else f"data in the DATASETS.FORMAT {named}"
    return UserError(f"Found no {kind} at {path}. {_what_is_read()}{hint}")


def _choose(scan: Scan, path: Path, problems: Problems) -> tuple[Format, Claim]:
    claims = _claims(scan)
    named = scan.options.format
    if named == "auto" and not scan.given:
        for file in scan.having(*_UNREAD_IMAGES):
            problems.warn(
                "Images of a kind that is not read are left out; convert them to PNG", file
            )
        for file in scan.having(*_PACKED) if path.is_file() else ():
            problems.warn("Archives inside the archive are not read; unpack them", file)
        claimed = {file for _, claim in claims for file in claim.files}
        has_boxes = any(format.task == "detection" for format, _ in claims)
        unread = [] if has_boxes else box_like_files(scan, claimed)
        if unread := unread or unread_labels(scan, claimed, problems):
            instead = claims and f" To read it as {claims[0][0].name} without such files, set"
            remedy = f"{instead} DATASETS.FORMAT {claims[0][0].key}." if instead else ""
            raise UserError(
                f"{unread[0]} seems to hold boxes or labels, in a format that is not read."
                f" {_what_is_read()} Export the labels as one of those.{remedy}"
            )
    if not claims:
        raise _nothing_found(scan, path)
    _tell_of_rivals(claims, path, problems)
    if not scan.given and scan.masks and all(format.key != "masks" for format, _ in claims):
        what = "Masks are left out; DATASETS.FORMAT masks reads them"
        problems.warn(f"{what}, and DATASETS.MASKS none takes them for images", min(scan.masks))
    return claims[0]


def _check_training_labels(claim: Claim, scan: Scan) -> None:
    """Raise if the training split has no labels. Where no training split was found, another must
    not silently take its place."""
    own = set(claim.files)
    for file in scan.having(*{file.suffix.lower() for file in own}):
        if file not in own and split_named(file.relative_to(scan.root)) == "train":
            raise UserError(
                f"{file} is the training split's, but is empty or damaged: it labels no image. Mend"
                " or export it again."
            )


def _checked_splits(claim: Claim, scan: Scan, problems: Problems) -> Readers:
    found = claim.splits(problems)
    splits = {split: reader for split, reader in found.items() if not split.startswith(UNLISTED)}
    unlisted = {split: found[split] for split in found.keys() - splits.keys()}
    if "train" not in splits and not scan.given:
        _check_training_labels(claim, scan)
    if len(splits) == 1 and (scan.given or "train" in splits):
        splits = {"train": next(iter(splits.values()))}
    for folder in () if scan.given else (*subfolders(scan.root), *subfolders(scan.root / "images")):
        split = split_named(folder.name)
        if (
            is_split_folder(folder.name)
            and split not in splits
            and f"{UNLISTED}{split}" not in found
        ):
            problems.warn("Splits with no labelled image are left out", folder)
    if not splits:
        raise UserError(f"{scan.given or scan.root} labels no image.")
    if "train" not in splits and len(splits) > 1:
        raise UserError(f"{scan.root} has the splits {some(splits)}, but none for training.")
    return unlisted | (splits if "train" in splits else {"train": next(iter(splits.values()))})


def _read(reader: Reader, options: ReadOptions, problems: Problems) -> Data:
    with reading_as(options.encoding):
        return reader(options, problems)


def discover(path: Path, options: ReadOptions | None = None) -> Layout:
    """Find out a set's format. Where a folder holds several formats, the order of `FORMATS`
    decides."""
    options = options or ReadOptions()
    problems = Problems()
    with reading_as(options.encoding):
        scan = _scan(path, options)
        format, claim = _choose(scan, path, problems)
        splits = _checked_splits(claim, scan, problems)
    readers: Readers = {split: partial(_read, reader) for split, reader in splits.items()}
    others = [split for split in readers if split.startswith(UNLISTED)]
    unlisted = {split.removeprefix(UNLISTED): readers.pop(split) for split in others}
    layout = Layout(format.task, format.name, readers, problems, unlisted=unlisted)
    return replace(layout, images=scan.images) if format.has_files and not scan.given else layout


def task_of(path: Path, options: ReadOptions) -> str:
    """Tell a set's task without reading any annotations."""
    with reading_as(options.encoding):
        return _choose(_scan(path, options), path, Problems())[0].task


def discover_named(name: str, options: ReadOptions) -> Layout:
    """Discover a named data set, or a path. A name wins over a path that is spelled the same."""
    path = resolve(name)
    layout = discover(path, options)
    if name in NAMES and Path(name).exists() and not path.samefile(name):
        what = f"The known data set {name} is read, and not yours. For yours, give ./{name}"
        layout.problems.warn(what, Path(name).absolute())
    return layout
