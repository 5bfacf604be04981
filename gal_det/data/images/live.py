"""Cameras and network addresses. Only what the user typed is opened: no playlist is followed."""

import logging
import os
import re
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from http.client import HTTPException, HTTPResponse
from typing import Any
from urllib import request
from urllib.parse import unquote, urlsplit

from gal_det.data.images import video
from gal_det.data.images.files import is_image, read_image
from gal_det.data.images.video import Frame
from gal_det.data.reading import limits
from gal_det.errors import UserError

log = logging.getLogger(__name__)

STILL = -1  # the number of a frame that is a picture by itself
_ADDRESS = re.compile(r"(?i)(rtsps?|https?)://")
_CAMERA = re.compile(r"\d{1,3}|/dev/video\d+")
_PATIENCE = 10  # seconds of silence, after which a source counts as lost
_STREAMS = {
    "format_whitelist": "mov,matroska,mpegts,mpjpeg,mjpeg,flv",
    "protocol_whitelist": "none",
}
_RTSP = {"rtsp_transport": "tcp", "protocol_whitelist": "rtsp,rtsps,rtp,tcp,tls"}
_QUICK_START = {"analyzeduration": "500000"}  # microseconds


def is_live(item: object) -> bool:
    """Tell whether it is an address, or a camera's number that no file is named."""
    if isinstance(item, int):
        return not isinstance(item, bool)
    if not isinstance(item, str):
        return False
    is_file = os.path.isfile(item) or os.path.isdir(item)
    return bool(_ADDRESS.match(item) or (_CAMERA.fullmatch(item) and not is_file))


def name_of(item: object) -> str:
    """Return a source's name for records and messages, without a password or a token."""
    text = str(item)
    if _ADDRESS.match(text):
        return re.sub(r"(?<=://)[^/]*@", "", text).partition("?")[0]
    return f"camera {text}" if text.isdecimal() else text


class _Newest:
    """Decodes a stream as fast as it comes, and keeps only the newest frame. The first one waits
    until it is taken."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._changed = threading.Condition()
        self._waiting: tuple[int, float, Any] | None = None
        self._is_over = False
        self.is_unwanted = False
        self.failure: Exception | None = None
        self.decoded = 0

    def _frames(self) -> Iterator[Any]:
        import av

        for packet in self._stream.container.demux(self._stream):
            if self.is_unwanted:
                return
            try:
                yield from packet.decode()
            except av.InvalidDataError:
                continue  # a stream that was joined midway, or lost a packet, recovers

    def fill(self) -> None:
        try:
            for frame in self._frames():
                with self._changed:
                    if not (self._waiting and self._waiting[0] == 0):
                        self._waiting = self.decoded, time.monotonic(), frame
                    self.decoded += 1
                    self._changed.notify()
        except Exception as error:  # FFmpeg's and the connection's share no base class
            self.failure = error
        finally:
            with self._changed:
                self._is_over = True
                self._changed.notify()

    def take(self) -> tuple[int, float, Any] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_over)
            taken, self._waiting = self._waiting, None
            return taken


def _newest_frames(container: Any, name: str, stride: int) -> Generator[Frame, None, None]:
    from av.video.reformatter import VideoReformatter

    converter = VideoReformatter()
    with container:
        stream = video.video_stream(container, name)
        newest = _Newest(stream)
        thread = threading.Thread(target=newest.fill, daemon=True)
        thread.start()
        used, due, start = 0, 0, 0.0
        try:
            while taken := newest.take():
                number, moment, frame = taken
                start = start or moment
                if number >= due:
                    used += 1
                    due = number + stride
                    image = video.as_shown(frame, stream, converter)
                    yield Frame(number, round(moment - start, 3), image)
        finally:
            newest.is_unwanted = True
            thread.join()
            log.info("%s: %d of its %d frames were used", name, used, newest.decoded)
    if newest.failure or not used:
        cause = _cause(newest.failure) if newest.failure else "no frame could be decoded"
        raise UserError(f"The connection to {name} was lost: {cause}.")
    log.warning("%s has ended, or closed the connection.", name)


def _cause(error: BaseException) -> str:
    own = getattr(error, "reason", error)
    return str(getattr(own, "strerror", None) or own)


def _open(name: str, *place: object, **how: object) -> Any:
    import av

    try:
        return av.open(*place, **how)  # type: ignore[call-overload]
    except (av.FFmpegError, OSError, ValueError) as error:
        raise UserError(f"Cannot open {name}: {_cause(error)}.") from None  # it shows the password


def _camera(item: str, name: str) -> Any:
    if sys.platform == "darwin":
        return _open(name, item, format="avfoundation", options={"framerate": "30"})
    if sys.platform == "win32":
        raise UserError("On Windows a camera's number is not read. Give its frames to stream().")
    device = f"/dev/video{item}" if item.isdecimal() else item
    if not os.path.exists(device):
        raise UserError(f"There is no {name}: this machine has no {device}, and no such file.")
    return _open(name, device, format="v4l2")


class _Arriving:
    """A response as a file whose `read` gives what has come, and does not wait for more."""

    def __init__(self, response: HTTPResponse) -> None:
        self.read = response.read1


@contextmanager
def _response(address: str, name: str) -> Iterator[HTTPResponse]:
    try:
        parts = urlsplit(address)
        plain = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        passwords = request.HTTPPasswordMgrWithDefaultRealm()
        if parts.username:
            passwords.add_password(
                None, plain, unquote(parts.username), unquote(parts.password or "")
            )
        logins = request.HTTPBasicAuthHandler(passwords), request.HTTPDigestAuthHandler(passwords)
        with request.build_opener(*logins).open(plain, timeout=_PATIENCE) as response:
            yield response
    except (OSError, HTTPException, ValueError) as error:
        raise UserError(f"Cannot read {name}: {_cause(error)}.") from None


def _downloaded(response: HTTPResponse, name: str, stride: int) -> Iterator[Frame]:
    """Give every frame of a file that has an end. A picture is one frame without a time."""
    if (response.length or 0) > limits.LARGE_FILE_BYTES:
        raise UserError(f"{name} is too large to download.")
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "download")
        with open(path, "xb") as file:
            shutil.copyfileobj(response, file)
        try:
            if response.headers.get_content_maintype() == "image" or is_image(name):
                yield Frame(STILL, 0.0, read_image(path))
            else:
                yield from video.read_frames(path, stride)
        except UserError as error:
            raise UserError(str(error).replace(path, name)) from None


def live_frames(item: object, stride: int = 1) -> Iterator[Frame]:
    """Give a source's frames. Those that come while the caller is busy are dropped."""
    text, name = str(item), name_of(item)
    if not _ADDRESS.match(text):
        yield from _newest_frames(_camera(text, name), name, stride)
    elif text.lower().startswith("rtsp"):
        options = _RTSP | _QUICK_START
        container = _open(name, text, format="rtsp", options=options, timeout=_PATIENCE)
        yield from _newest_frames(container, name, stride)
    else:
        with _response(text, name) as response:
            kind = response.headers.get_content_maintype()
            if kind == "image" or (response.length is not None and kind != "multipart"):
                yield from _downloaded(response, name, stride)
                return
            format = "mpjpeg" if kind == "multipart" else None
            options = _STREAMS | _QUICK_START
            container = _open(name, _Arriving(response), "r", format=format, options=options)
            yield from _newest_frames(container, name, stride)
