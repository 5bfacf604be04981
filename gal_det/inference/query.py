"""What a trained model is asked, and its answer for one input."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from gal_det.data.images.live import Gap
from gal_det.data.records import ClassRecord, DetectionRecord, RowRecord
from gal_det.errors import UserError
from gal_det.inference.lines import Line
from gal_det.inference.source import Source
from gal_det.memory import is_out_of_memory
from gal_det.structures.objects import Objects, Threshold

Outline = Callable[[Image.Image, Objects, Threshold], Objects]  # of those that reach the threshold


class Prediction(NamedTuple):
    """The answer for one image, frame or table. It says which, even where nothing was found."""

    file_name: str | None
    frame: int | None
    time: float | None
    records: list[DetectionRecord] | list[ClassRecord] | list[RowRecord]


class Query(NamedTuple):
    """What a trained model is asked."""

    inputs: Sequence[object]
    threshold: Threshold
    folder: Path | None = None  # for pictures or tables of the predictions
    stride: int = 1  # of a video's frames
    on_failure: Callable[[UserError], None] | None = None  # with it, a bad file is passed over
    on_objects: Callable[[Source, Objects], None] | None = None  # gets those of any score
    labels: Sequence[int] | None = None  # of the only classes that are wanted
    one_box: bool = False  # of boxes that lie on one object, only the best is kept
    track: bool = False
    draws: bool = True  # if there is a folder
    crops: bool = False
    lines: Sequence[Line] = ()
    outline: Outline | None = None
    on_gap: Callable[[Gap], None] | None = None  # is told when a live source is found again

    @property
    def least_score(self) -> Threshold:
        """Return the least score of a detection that can change the answer."""
        return 0.0 if self.on_objects or self.track else self.threshold

    @contextmanager
    def about(self, item: object) -> Iterator[None]:
        """Work on one input. If that fails, tell `on_failure` and go on, or else raise."""
        try:
            yield
        except Exception as error:
            if not self.on_failure:
                raise
            if isinstance(error, UserError):
                self.on_failure(error)
            elif is_out_of_memory(error):
                self.on_failure(UserError(f"{item}: there is not enough memory."))
            elif isinstance(error, OSError):
                self.on_failure(UserError(f"{item}: {error}."))
            else:
                raise


def prediction_for(
    source: Source, records: list[DetectionRecord] | list[ClassRecord]
) -> Prediction:
    origin = source.origin
    return Prediction(origin["file_name"], origin.get("frame"), origin.get("time"), records)
