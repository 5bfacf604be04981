"""The plan's explanations, and the lines of `PLAN.REASONS` that store them."""

from collections.abc import Iterable
from typing import NamedTuple


class Reason(NamedTuple):
    topic: str
    text: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.text}"


def views_in_words(count: int) -> str:
    noun = "view" if count == 1 else "views"
    return f"{count} augmented {noun} of each image"


def read_reasons(lines: Iterable[str]) -> list[Reason]:
    parts = (line.partition(": ") for line in lines)
    return [Reason(topic, text) for topic, _, text in parts]


def amended(lines: Iterable[str], *new: Reason) -> list[str]:
    """Return the lines with these reasons, each in the place of an older one on its topic."""
    by_topic = {reason.topic: reason for reason in new}
    reasons = [by_topic.pop(reason.topic, reason) for reason in read_reasons(lines)]
    return [str(reason) for reason in (*reasons, *by_topic.values())]


def plan_as_text(reasons: Iterable[str]) -> str:
    rows = (f"  {topic:<13} {text}" for topic, text in read_reasons(reasons))
    return "\n".join(["Plan:", *rows])
