"""Errors that are shown as a short message, without a traceback."""

import difflib
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Control characters but the line feed, and those that reverse the direction of a line.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class UserError(ValueError):
    """A problem the user can mend. The message names the file or key, the cause and the remedy."""


class DivergedError(UserError):
    """The loss or the weights stopped being finite."""


class RankError(RuntimeError):
    """Another process of the run failed. The message holds its traceback."""


class StoppedError(Exception):
    """A signal ended the run. The argument is its number."""


def suggest(word: str, options: Iterable[str]) -> str:
    """Return a question offering the nearest option, with a leading space; empty if none is
    near."""
    by_folded = {option.casefold(): option for option in options}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]}?" if nearest else ""


def printable(text: object) -> str:
    """Escape control characters, so that a name in a file cannot command the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def some(items: Iterable[object], most: int = 5) -> str:
    """Return the first few items, and how many more there are."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")


@contextmanager
def unlogged() -> Iterator[None]:
    """Silence the log for trial work, whose messages the real work will repeat."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(level)
