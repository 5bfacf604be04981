"""The types of what users get. At run time they are plain dicts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, NotRequired, TypedDict

from gal_det.data.images.boxes import Id
from gal_det.errors import UserError

if TYPE_CHECKING:
    from gal_det.adapters.detection.found import Found
    from gal_det.adapters.inputs import Source


class Origin(TypedDict):
    file_name: str | None  # None for an image in memory
    page: NotRequired[int]  # of a TIFF file that has several
    frame: NotRequired[int]  # of a video, from 0
    time: NotRequired[float]  # in seconds


class DetectionRecord(Origin):
    image_id: Id
    category_id: Id
    category: str
    bbox: list[float]  # x, y, width, height in pixels
    score: float


class ClassRecord(Origin):
    category_id: int
    category: str
    score: float
    top5: dict[str, float]


RowRecord = dict[str, str | float]
"""`file_name`, `row`, and each target by its name."""

Record = DetectionRecord | ClassRecord | RowRecord


class Prediction(NamedTuple):
    """Of one image, frame or table. It says which, even where nothing was found."""

    file_name: str | None
    frame: int | None
    time: float | None
    records: list[DetectionRecord] | list[ClassRecord] | list[RowRecord]


class Query(NamedTuple):
    """What a trained model is asked."""

    inputs: Sequence[object]
    threshold: float
    folder: Path | None = None  # for pictures or tables of the predictions
    stride: int = 1  # of a video's frames
    on_failure: Callable[[UserError], None] | None = None  # with it, a bad file is passed over
    on_found: "Callable[[Source, Found], None] | None" = None  # gets the boxes of any score

    @contextmanager
    def about(self, item: object) -> Iterator[None]:
        """Work on one input."""
        try:
            yield
        except (UserError, MemoryError, OSError) as error:
            if not self.on_failure:
                raise
            cause = "there is not enough memory" if isinstance(error, MemoryError) else error
            self.on_failure(
                error if isinstance(error, UserError) else UserError(f"{item}: {cause}.")
            )
