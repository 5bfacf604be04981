"""What a model knows of its data: its classes, and how its inputs are prepared."""

from typing import TYPE_CHECKING, TypedDict

from gal_det.data.images.boxes import Id
from gal_det.data.reading.text import Document

if TYPE_CHECKING:  # it needs pandas
    from gal_det.data.tables.columns import Column

DEFAULT_THRESHOLD = 0.3  # for a detector that has none of its own


class InputFacts(TypedDict, total=False):
    """How an input is prepared for the model."""

    mean: list[float]
    std: list[float]
    levels: list[float]
    width: int  # a detector has a frame, or sides, or tiles
    height: int
    shorter_side: int
    longest_side: int
    tiling: Document
    resizing: Document
    second_look: Document
    crop_detail: float
    mask_size: int
    keypoint_size: int
    skeletons: Document
    rotated_size: int
    boxes_from_masks: bool
    kept: list[Document]  # see `KeptPart`
    size: int  # a classifier's
    centre_crop: float
    features: list["Column"]  # a table's
    targets: list["Column"]


class Facts(TypedDict, total=False):
    """What was learned from the data, in plain types."""

    class_names: list[str]
    class_ids: list[Id]
    class_counts: list[int]  # in the training split; not stored
    preprocessing: InputFacts
    threshold: float
    class_thresholds: dict[str, float]  # of the classes that have their own
    tracking_threshold: float  # in the place of the default, where that is too low for tracking
    second_look_weight: float  # the share of its corrections that is taken
    boxes_from_masks: bool  # where the config asks for them: whether they passed their check
    longest_trained_side: int  # of a detector's training images, in their own pixels
    kept: Document  # of `--add-classes`: see `Kept`
    chosen_on: str  # the samples on which the settings were chosen, or "" for none
