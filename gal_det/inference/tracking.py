"""Following objects from frame to frame, with the `trackers` package's ByteTrack."""

from dataclasses import replace
from typing import Any

import numpy as np

from gal_det.data.images.video import USUAL_RATE
from gal_det.data.records import Origin
from gal_det.errors import UserError
from gal_det.inference.thresholds import AT_THRESHOLD, relative_scores
from gal_det.vision.objects import NO_TRACK, Objects, Threshold

MEMORY_SECONDS = 1.0  # for which an object that is not seen keeps its track
# The tracker sees `relative_scores`.
_LEAST = 0.25  # with which a detection carries on a track that nothing better does
_STARTING = 0.6  # with which it starts one
_TRACKERS_RATE = 30  # it counts its memory in frames at this rate


def _new_tracker() -> Any:
    try:
        from trackers import ByteTrackTracker
    except ImportError as error:
        raise UserError(
            f"Tracking needs the trackers package ({error}). In a gal-det checkout, run: pip"
            " install '.[track]'"
        ) from error
    return ByteTrackTracker(
        lost_track_buffer=round(MEMORY_SECONDS * _TRACKERS_RATE),
        frame_rate=USUAL_RATE,
        track_activation_threshold=_STARTING,
        high_conf_det_threshold=AT_THRESHOLD,
    )


class Tracking:
    """Numbers the objects of each video from 1. Images in a row count as one video."""

    def __init__(self, threshold: Threshold) -> None:
        self._threshold = threshold
        self._tracker = _new_tracker()
        self._is_in_video = False

    def followed(self, origin: Origin, found: Objects) -> Objects:
        if origin.get("frame") == 0 or self._is_in_video != ("frame" in origin):
            self._tracker = _new_tracker()
        self._is_in_video = "frame" in origin
        scores = relative_scores(found, self._threshold)
        rows = np.flatnonzero(scores >= _LEAST)
        seen = Objects(found.boxes[rows], found.labels[rows], scores[rows]).to_supervision()
        seen.data["row"] = rows
        tracked = self._tracker.update(seen, timestamp=origin.get("time"))
        ids = np.full(len(found), NO_TRACK)
        if len(tracked):
            ids[tracked.data["row"]] = np.where(
                tracked.tracker_id < 0, NO_TRACK, tracked.tracker_id + 1
            )
        return replace(found, track_ids=ids)
