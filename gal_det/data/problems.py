"""What is wrong with a data set, gathered so that all of it is told at once."""

import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from gal_det.errors import UserError, some

log = logging.getLogger(__name__)

_NEUTRAL = re.compile(r"(?i)\s*(|[-+]?0*\.?0*(?<=0)|false|no|none|null|nan|unspecified|unknown)\s*")


def is_neutral(value: object) -> bool:
    if isinstance(value, dict | list):
        return all(map(is_neutral, value.values() if isinstance(value, dict) else value))
    return _NEUTRAL.fullmatch(str(value)) is not None


@dataclass
class Problems:
    """The places of each kind of problem. Warnings were mended; errors stop a run."""

    warnings: dict[str, list[str]] = field(default_factory=dict)
    errors: dict[str, list[str]] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)  # images whose absence is told of already
    doubted: set[str] = field(default_factory=set)  # the warnings that undermine a score

    def include(self, other: "Problems") -> None:
        for ours, theirs in ((self.warnings, other.warnings), (self.errors, other.errors)):
            for what, places in theirs.items():
                ours.setdefault(what, []).extend(places)
        self.left_out |= other.left_out

    def warn(self, what: str, where: object) -> None:
        self.warnings.setdefault(what, []).append(str(where))

    def doubt(self, what: str, where: object) -> None:
        """Warn of something that a run's report must repeat."""
        self.warn(what, where)
        self.doubted.add(what)

    @property
    def doubts(self) -> tuple[str, ...]:
        found = ((what, at) for what, at in self.warnings.items() if what in self.doubted)
        return tuple(f"{what} ({len(at)}): {some(at, 2)}." for what, at in found)

    def unread(self, fields: Mapping[str, object], known: Collection[str], *where: object) -> None:
        """Warn of unread fields. Of an object's fields, those that its format neither reads nor
        knows to be harmless are told of once each, unless they say nothing."""
        for name, value in fields.items():
            if name not in known and not is_neutral(value):
                what = f"The field '{str(name)[:60]}' is not read, so check the drawn samples"
                example = f"{' '.join(map(str, where))} has {str(value)[:60]}"
                self.warnings.setdefault(what, [example])

    def fail(self, what: str, where: object) -> None:
        self.errors.setdefault(what, []).append(str(where))

    def settle(self) -> None:
        """Log the warnings and raise the errors, with a count and the first places of each."""
        for what, places in self.warnings.items():
            log.warning("%s (%d): %s", what, len(places), some(places, 2))
        if self.errors:
            lines = (f"{what} ({len(at)}): {some(at, 3)}" for what, at in self.errors.items())
            raise UserError("\n".join(lines) + "\n`gal-det check-data` lists every problem.")


@dataclass(frozen=True)
class ReadOptions:
    """What a user may tell the readers; see `DATASETS` in config/keys.py."""

    image_root: str = ""
    box_format: str = "auto"
    skip_bad_images: bool = False
    missing: tuple[str, ...] = ()
    decimal: str = "auto"
    header: str = "auto"
    check_images: int = 2000
    trained_decimal: str = ""  # for a table whose cells could have either mark
    format: str = "auto"
    encoding: str = "auto"
    target: tuple[str, ...] = ()
    wants_table: bool = False  # the task is known to be regression
    rename: tuple[str, ...] = ()
    masks: str = "auto"
    mask_background: str = "auto"
