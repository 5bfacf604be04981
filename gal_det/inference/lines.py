"""The lines whose crossings are counted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from gal_det.errors import UserError
from gal_det.structures.geometry import Size

_CLEARANCE = 0.1  # of its box, by which a centre must be past the line; jitter is no crossing


class Line(NamedTuple):
    name: str
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def parsed(cls, text: str) -> "Line":
        """Read `x1,y1,x2,y2` or `name=x1,y1,x2,y2`. Without a name, the numbers are the name."""
        name, _, numbers = text.rpartition("=")
        try:
            ends = np.array(numbers.split(","), float).reshape(2, 2)
            if np.isfinite(ends).all() and np.ptp(ends, axis=0).any():
                return cls(name or numbers, *ends)
        except ValueError:
            pass
        raise UserError(
            "A line needs two different points in pixels, as x1,y1,x2,y2 or name=x1,y1,x2,y2, not"
            f" {text}."
        )

    @property
    def _normal(self) -> np.ndarray:
        """Return the unit vector across the line that points more right, or more down."""
        across, down = self.end - self.start
        normal = np.array([down, -across]) / np.hypot(across, down)
        return normal * np.sign(normal[np.abs(normal).argmax()])

    @property
    def directions(self) -> tuple[str, str]:
        """Name the way along the normal, and the other."""
        return ("right", "left") if np.abs(self._normal).argmax() == 0 else ("down", "up")

    def _distance(self, point: np.ndarray) -> float:
        return float((point - self.start) @ self._normal)

    def is_clear_of(self, centre: np.ndarray, sides: np.ndarray) -> bool:
        return abs(self._distance(centre)) > _CLEARANCE * (sides @ np.abs(self._normal))

    def crossing(self, before: np.ndarray, after: np.ndarray) -> str | None:
        """Return the direction of a move, if it passes between the line's ends."""
        first, last = map(self._distance, (before, after))
        if first * last >= 0:
            return None
        point = before + (after - before) * first / (first - last)
        along = self.end - self.start
        is_between = 0 <= (point - self.start) @ along <= along @ along
        return self.directions[last < 0] if is_between else None

    def check_inside(self, size: Size, recording: str) -> None:
        """Refuse a line that no centre can cross. One with both ends within a pixel of the corner
        was given in shares of the frame."""
        inner = shapely.box(1, 1, size[0] - 1, size[1] - 1)
        if not shapely.intersects(shapely.linestrings([self.start, self.end]), inner) or (
            np.abs([self.start, self.end]).max() <= 1
        ):
            raise UserError(
                f"The line {self.name} lies outside the frames of {recording}, which have"
                f" {size[0]}x{size[1]} pixels. Give its ends in those pixels."
            )


def read_lines(texts: Sequence[str]) -> list[Line]:
    lines = list(map(Line.parsed, texts))
    names = [line.name for line in lines]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"Two lines are called {twice[0]}. Give each its own name.")
    return lines
