"""A run's plan: why its config is as it is. It is plain data, in `plan.json` and in checkpoints."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

_VERSION = 1


class Reason(NamedTuple):
    topic: str
    text: str


@dataclass(frozen=True)
class Plan:
    reasons: tuple[Reason, ...] = ()  # none, for a config that was not planned
    doubts: tuple[str, ...] = ()  # warnings, which the report repeats

    @classmethod
    def of(cls, stored: Mapping[str, Any] | None) -> "Plan":
        if not stored:
            return cls()
        return cls(tuple(Reason(*each) for each in stored["reasons"]), tuple(stored["doubts"]))

    @property
    def stored(self) -> dict[str, Any]:
        reasons = [list(reason) for reason in self.reasons]
        return {"version": _VERSION, "reasons": reasons, "doubts": list(self.doubts)}

    def amended(self, *new: Reason) -> "Plan":
        """Return it with these reasons, each in the place of an older one on its topic."""
        by_topic = {reason.topic: reason for reason in new}
        reasons = [by_topic.pop(reason.topic, reason) for reason in self.reasons]
        return replace(self, reasons=(*reasons, *by_topic.values()))

    def doubting(self, doubt: str) -> "Plan":
        return replace(self, doubts=(*self.doubts, doubt))

    def __str__(self) -> str:
        return "\n".join(["Plan:", *(f"  {topic:<13} {text}" for topic, text in self.reasons)])
