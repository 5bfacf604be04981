"""What a format says of a folder."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.labelled import LabelledImages
from gal_det.data.problems import Problems, ReadOptions
from gal_det.data.reading.paths import split_named
from gal_det.errors import UserError, some

if TYPE_CHECKING:  # it needs pandas
    from gal_det.data.tables.table import Table

Data: TypeAlias = "BoxSet | LabelledImages | Table"
Reader: TypeAlias = Callable[[ReadOptions, Problems], Data]
Readers: TypeAlias = dict[str, Reader]
UNLISTED = "unlisted "  # before the name of a split that is read only if it is asked for


@dataclass(frozen=True)
class Claim:
    """The files that a format accounts for. `splits` is called only if that format is chosen."""

    files: Collection[Path]
    splits: Callable[[Problems], Readers]
    stems: frozenset[str] | None = None  # of the images it labels, if known without reading it


@dataclass(frozen=True)
class Layout:
    """A data set that is one whole has just the split `train`."""

    task: str
    format: str
    splits: dict[str, Reader]
    problems: Problems = field(default_factory=Problems)  # of the folder as a whole
    images: Sequence[str] = ()  # all in the folder, to tell which no split has
    unlisted: dict[str, Reader] = field(default_factory=dict)


def one_file_per_split(files: Sequence[Path], root: Path, problems: Problems) -> dict[str, Path]:
    if len(files) == 1:
        return {split_named(files[0].relative_to(root)) or "train": files[0]}
    splits: dict[str | None, list[Path]] = {}
    for file in files:
        splits.setdefault(split_named(file.relative_to(root)), []).append(file)
    if "train" not in splits or any(len(same) > 1 for split, same in splits.items() if split):
        raise UserError(
            f"Cannot tell the splits of {root} from {some(f.relative_to(root) for f in files)}."
            " Give one file with --data, or set DATASETS.TRAIN and DATASETS.TEST."
        )
    for file in splits.get(None, ()):
        problems.warn("Files whose name is no split's are not read", file)
    return {split: same[0] for split, same in splits.items() if split}
