"""Cameras and network addresses, followed through their faults."""

import io
import logging
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from http.client import HTTPResponse
from typing import IO, NamedTuple
from urllib.parse import urlsplit

from gal_det.data.images import connections, downloads
from gal_det.data.images.connections import Arrival, EndedError, cause_of
from gal_det.data.images.files import is_image
from gal_det.data.images.video import Frame
from gal_det.errors import UserError

log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"(?i)(rtsps?|https?)://")
_HOST = re.compile(r"(?:[^/?#]*@)?([\w.\[\]:-]+)(?:[/?#][^@]*)?")
_CAMERA = re.compile(r"\d{1,3}|/dev/video\d+")
PAUSES = (0.5, 1, 2, 4, 8, 15)  # seconds before each try to connect again

_Arrivals = Generator[Arrival, None, None]


class Gap(NamedTuple):
    """A time in which a live source was lost, in seconds since its first frame."""

    file_name: str
    first_time: float
    last_time: float
    cause: str


def is_live(item: object) -> bool:
    """Tell whether it is an address, or a camera's number that no file is named."""
    if isinstance(item, int):
        return not isinstance(item, bool)
    if not isinstance(item, str):
        return False
    is_file = os.path.isfile(item) or os.path.isdir(item)
    return bool(_ADDRESS.match(item) or (_CAMERA.fullmatch(item) and not is_file))


def name_of(item: object, place: int = 1) -> str:
    """Return a source's name for records and messages. Any part of an address but its host may hold
    a password, so it is named by that and by its `place` among the inputs."""
    text = str(item)
    if not (scheme := _ADDRESS.match(text)):
        return f"camera {text}" if text.isdecimal() else text
    host = _HOST.fullmatch(text[scheme.end() :])  # None where it is unclear which @ ends a password
    return f"{host[1]}/input_{place}" if host else f"input_{place}"


class _Waiting(NamedTuple):
    number: int
    moment: float
    arrival: Arrival


class _Newest:
    """Reads a source as fast as it comes, and keeps only the newest frame. The first one waits
    until it is taken. A lost connection is made again."""

    def __init__(self, first: _Arrivals, connect: Callable[[], _Arrivals]) -> None:
        self._arrivals, self._connect = first, connect
        self._changed = threading.Condition()
        self._waiting: _Waiting | None = None
        self._is_over = False
        self._last_moment = 0.0
        self._cause = ""  # of the gap that has begun
        self.is_unwanted = threading.Event()
        self.failure: Exception | None = None  # that ended the last connection which gave frames
        self.gaps: list[tuple[float, float, str]] = []
        self.arrived = 0

    def _keep(self, arrival: Arrival) -> None:
        moment = time.monotonic()
        with self._changed:
            if self._cause:
                self.gaps.append((self._last_moment, moment, self._cause))
            if not (self._waiting and self._waiting.number == 0):
                self._waiting = _Waiting(self.arrived, moment, arrival)
            self.arrived += 1
            self._changed.notify()
        self._last_moment = moment
        self._cause = ""

    def _read(self, arrivals: _Arrivals) -> bool:
        """Read one connection to its end, and tell whether the source said that it is over."""
        before, failure = self.arrived, None
        try:
            with closing(arrivals):
                for arrival in arrivals:
                    if self.is_unwanted.is_set():
                        break
                    self._keep(arrival)
        except EndedError:
            self.failure = None
            return True
        except Exception as error:  # FFmpeg's and the connection's share no base class
            failure = error
        if self.arrived > before or not before:
            self.failure = failure
            self._cause = cause_of(failure) if failure else "it closed the connection"
        return False

    def fill(self) -> None:
        pauses = iter(PAUSES)
        arrivals, before = self._arrivals, 0
        try:
            while not self._read(arrivals) and self.arrived:
                pauses = iter(PAUSES) if self.arrived > before else pauses
                pause = next(pauses, None)
                if pause is None or self.is_unwanted.wait(pause):
                    return
                arrivals = self._connect()
                before = self.arrived
        finally:
            with self._changed:
                self._is_over = True
                self._changed.notify()

    def take(self) -> _Waiting | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_over)
            taken, self._waiting = self._waiting, None
            return taken


def _newest_frames(
    newest: _Newest, name: str, stride: int, on_gap: Callable[[Gap], None] | None
) -> Generator[Frame, None, None]:
    thread = threading.Thread(target=newest.fill, daemon=True)
    thread.start()
    used, damaged, due, start = 0, 0, 0, 0.0
    try:
        while taken := newest.take():
            start = start or taken.moment
            while newest.gaps:
                lost, found, cause = newest.gaps.pop(0)
                log.warning(
                    "%s was lost for %.1f s, and nothing was seen then: %s.",
                    name,
                    found - lost,
                    cause,
                )
                if on_gap:
                    on_gap(Gap(name, round(lost - start, 3), round(found - start, 3), cause))
            if taken.number < due:
                continue
            if image := taken.arrival():
                used += 1
                due = taken.number + stride
                number = taken.number if used > 1 else 0  # which marks a recording's start
                yield Frame(number, round(taken.moment - start, 3), image)
            else:
                damaged += 1
    finally:
        newest.is_unwanted.set()
        thread.join()
        if newest.arrived:
            dropped = max(len(range(0, newest.arrived, stride)) - used - damaged, 0)
            log.info(
                "%s: %d of its %d frames were used; %d were dropped to keep up, and %d damaged",
                *(name, used, newest.arrived, dropped, damaged),
            )
    if isinstance(newest.failure, UserError):
        raise newest.failure
    if newest.failure or not used:
        cause = cause_of(newest.failure) if newest.failure else "no frame could be decoded"
        raise UserError(f"The connection to {name} was lost: {cause}.")
    log.warning("%s has ended, or closed the connection.", name)


def _of_container(open_it: Callable[[], object], name: str) -> _Arrivals:
    for _, arrival in connections.decoded(open_it(), name):
        yield arrival


def _of_response(response: HTTPResponse, head: IO[bytes], name: str) -> _Arrivals:
    if response.headers.get_content_maintype() == "multipart":
        yield from connections.pictures_in(response)
        return
    yield from _of_container(lambda: connections.open_stream(head, response, name), name)
    raise EndedError  # a slow file must not be counted twice


def _over_http(
    address: str, name: str, stride: int, on_gap: Callable[[Gap], None] | None
) -> Iterator[Frame]:
    def connect() -> _Arrivals:
        with connections.response_of(address, name) as again:
            yield from _of_response(again, io.BytesIO(), name)

    with connections.response_of(address, name) as response, tempfile.NamedTemporaryFile() as file:
        kind = response.headers.get_content_maintype()
        is_picture = kind == "image" or (kind != "multipart" and is_image(urlsplit(address).path))
        nature = "live" if kind == "multipart" else "file"
        if not (is_picture or kind == "multipart"):
            nature = downloads.nature_of(response, file, name)
        if nature == "file":
            yield from downloads.downloaded(response, file, name, is_picture, stride)
            return
        file.seek(0)
        if nature == "quick":
            container = connections.open_stream(file, response, name)
            yield from downloads.in_order(connections.decoded(container, name), name, stride)
        else:
            newest = _Newest(_of_response(response, file, name), connect)
            yield from _newest_frames(newest, name, stride, on_gap)


def live_frames(
    item: object, stride: int = 1, name: str = "", on_gap: Callable[[Gap], None] | None = None
) -> Iterator[Frame]:
    """Give a source's frames. Of one that is live, those that come while the caller is busy are
    dropped. A file at an address is read whole."""
    text = str(item)
    name = name or name_of(item)
    if text.lower().startswith("http"):
        yield from _over_http(text, name, stride, on_gap)
        return
    opener = connections.open_rtsp if _ADDRESS.match(text) else connections.open_camera

    def connect() -> _Arrivals:
        return _of_container(lambda: opener(text, name), name)

    yield from _newest_frames(_Newest(connect(), connect), name, stride, on_gap)
