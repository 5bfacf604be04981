"""Telling a file at an address from a live stream, and reading such a file whole."""

import time
from collections.abc import Iterator
from http.client import HTTPException, HTTPResponse
from typing import IO, Literal

from gal_det.data.images import video
from gal_det.data.images.connections import STREAMS, Arrival, cause_of
from gal_det.data.images.files import read_image
from gal_det.data.images.video import USUAL_RATE, Frame
from gal_det.data.reading import limits
from gal_det.errors import UserError

STILL = -1  # the number of a frame that is a picture by itself
WATCHED_SECONDS = 3.0
_FASTER_THAN_LIVE = 1.5  # seconds of video that arrive in one
_CHUNK = 1 << 16


def _copy(response: HTTPResponse, file: IO[bytes], name: str, seconds: float) -> bool:
    """Copy what comes in so much time, and tell whether that is all."""
    deadline = time.monotonic() + seconds
    try:
        while chunk := response.read1(_CHUNK):
            file.write(chunk)
            if file.tell() + (response.length or 0) > limits.LARGE_FILE_BYTES:
                raise UserError(f"{name} is too large to download.")
            if time.monotonic() > deadline:
                return False
    except (OSError, HTTPException) as error:
        raise UserError(f"Cannot read all of {name}: {cause_of(error)}.") from None
    finally:
        file.flush()
    if response.length:
        raise UserError(f"Cannot read all of {name}: the connection closed before its end.")
    return True


def nature_of(
    response: HTTPResponse, file: IO[bytes], name: str
) -> Literal["file", "quick", "live"]:
    """Watch what arrives for a few seconds, into the file. A "file" states its length, ends, or has
    an index of its frames. What is "quick" comes faster than it plays, and so may be a file too."""
    import av

    if response.length is not None or _copy(response, file, name, WATCHED_SECONDS):
        return "file"
    try:
        with open(file.name, "rb") as head, av.open(head, "r", options=STREAMS) as container:
            if "mp4" in container.format.name and not _is_fragmented(file.name):
                return "file"
            seconds = (container.duration or 0) / av.time_base
    except av.FFmpegError:  # such as an MP4 file whose index comes last
        return "file"
    return "quick" if seconds > _FASTER_THAN_LIVE * WATCHED_SECONDS else "live"


def _is_fragmented(path: str) -> bool:
    with open(path, "rb") as file:
        return b"mvex" in file.read(_CHUNK)


def downloaded(
    response: HTTPResponse, file: IO[bytes], name: str, is_picture: bool, stride: int
) -> Iterator[Frame]:
    """Give every frame of a file. A picture is one frame without a time."""
    _copy(response, file, name, float("inf"))
    try:
        if is_picture:
            yield Frame(STILL, 0.0, read_image(file.name))
        else:
            yield from video.read_frames(file.name, stride, name)
    except UserError as error:
        raise UserError(str(error).replace(file.name, name)) from None


def in_order(
    arrivals: Iterator[tuple[float | None, Arrival]], name: str, stride: int
) -> Iterator[Frame]:
    """Give every `stride`th frame as it arrives, and drop none."""
    start = None
    try:
        for number, (stamp, arrival) in enumerate(arrivals):
            seconds = number / USUAL_RATE if stamp is None else stamp
            start = seconds if start is None else start
            if number % stride == 0 and (image := arrival()):
                yield Frame(number, round(seconds - start, 6), image)
    except UserError:
        raise
    except Exception as error:  # FFmpeg's and the connection's share no base class
        raise UserError(f"Cannot read all of {name}: {cause_of(error)}.") from None
