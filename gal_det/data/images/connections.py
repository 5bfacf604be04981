"""Opening a camera or an address. Only what the user typed is opened: no playlist is followed."""

import hashlib
import io
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from http.client import HTTPException, HTTPResponse, InvalidURL
from typing import IO, Any, TypeAlias
from urllib import request
from urllib.parse import unquote, urlsplit

from PIL import Image

from gal_det.data.images import video
from gal_det.data.reading import limits
from gal_det.errors import UserError

# Decodes a frame when it is wanted, or gives None if it is damaged.
Arrival: TypeAlias = Callable[[], Image.Image | None]

PATIENCE = 10  # seconds of silence, after which a source counts as lost
STREAMS = {"format_whitelist": "mov,matroska,mpegts,mjpeg,flv,h264", "protocol_whitelist": "none"}
_RTSP = {"rtsp_transport": "tcp", "protocol_whitelist": "rtsp,rtsps,rtp,tcp,tls"}
_QUICK_START = {"analyzeduration": "500000"}  # microseconds
_POLL_SECONDS = 0.005
_CHUNK = 1 << 16
_BOUNDARY = re.compile(rb"(?:^|(?<=\n)|(?<=\xff\xd9))--[ -~]{1,72}\r?\n")
_LONGEST_BOUNDARY = 80
_LENGTH = re.compile(rb"(?is)content-length: *(\d{1,9}).*?\r?\n\r?\n")
_JPEG_START, _JPEG_END = b"\xff\xd8\xff", b"\xff\xd9"


class EndedError(Exception):
    """A source has said that it has no more frames."""


def cause_of(error: BaseException) -> str:
    """Return why a source failed, in words that cannot quote its address."""
    own = getattr(error, "reason", error)
    if reason := getattr(own, "strerror", None):
        return str(reason)
    if isinstance(own, InvalidURL | ValueError):
        return (
            "its address is malformed; write characters such as / or # in a password as %2F or %23"
        )
    return str(own) or type(own).__name__


def _open(name: str, *place: object, **how: object) -> Any:
    import av

    try:
        return av.open(*place, **how)  # type: ignore[call-overload]
    except (av.FFmpegError, OSError, ValueError) as error:
        raise UserError(f"Cannot open {name}: {cause_of(error)}.") from None


def _packets(stream: Any) -> Iterator[Any]:
    """Give the packets. Between two frames, a camera on macOS says that it has none yet."""
    waited = 0.0
    while True:
        try:
            for packet in stream.container.demux(stream):
                waited = 0.0
                yield packet
        except BlockingIOError:
            waited += _POLL_SECONDS
            if waited > PATIENCE:
                raise TimeoutError("timed out") from None
            time.sleep(_POLL_SECONDS)
        else:
            return


def decoded(container: Any, name: str) -> Iterator[tuple[float | None, Arrival]]:
    """Give each frame with its own time. A stream recovers from a damaged packet."""
    import av
    from av.video.reformatter import VideoReformatter

    converter = VideoReformatter()
    with container:
        stream = video.video_stream(container, name)
        aspect = stream.sample_aspect_ratio
        for packet in _packets(stream):
            try:
                frames = packet.decode()
            except av.InvalidDataError:
                continue
            for frame in frames:
                yield frame.time, partial(video.as_shown, frame, aspect, converter)


def open_camera(item: str, name: str) -> Any:
    if sys.platform == "darwin":
        return _open(name, item, format="avfoundation", options={"framerate": "30"})
    if sys.platform == "win32":
        raise UserError("On Windows a camera's number is not read. Give its frames to stream().")
    device = f"/dev/video{item}" if item.isdecimal() else item
    if not os.path.exists(device):
        raise UserError(f"There is no {name}: this machine has no {device}, and no such file.")
    return _open(name, device, format="v4l2")


def open_rtsp(address: str, name: str) -> Any:
    return _open(name, address, format="rtsp", options=_RTSP | _QUICK_START, timeout=PATIENCE)


class _Arriving:
    """A response as a file whose `read` gives what has come, and does not wait for more."""

    def __init__(self, head: IO[bytes], response: HTTPResponse) -> None:
        self._head, self._response = head, response

    def read(self, size: int) -> bytes:
        return self._head.read(size) or self._response.read1(size)


def open_stream(head: IO[bytes], response: HTTPResponse, name: str) -> Any:
    """Open a response, of which the `head` has been read already."""
    return _open(name, _Arriving(head, response), "r", options=STREAMS | _QUICK_START)


class _Digests(request.HTTPDigestAuthHandler):
    """Also answers a request for SHA-256, as newer cameras make it (RFC 7616)."""

    def get_algorithm_impls(self, algorithm: str) -> Any:
        if algorithm.upper() != "SHA-256":
            return super().get_algorithm_impls(algorithm.upper())

        def digest(*texts: str) -> str:
            return hashlib.sha256(":".join(texts).encode()).hexdigest()

        return digest, digest


@contextmanager
def response_of(address: str, name: str) -> Iterator[HTTPResponse]:
    try:
        parts = urlsplit(address)
        plain = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        passwords = request.HTTPPasswordMgrWithDefaultRealm()
        if parts.username:
            passwords.add_password(
                None, plain, unquote(parts.username), unquote(parts.password or "")
            )
        logins = request.HTTPBasicAuthHandler(passwords), _Digests(passwords)
        response = request.build_opener(*logins).open(plain, timeout=PATIENCE)
    except (OSError, HTTPException, ValueError) as error:
        raise UserError(f"Cannot read {name}: {cause_of(error)}.") from None
    with response:
        yield response


def _picture(part: bytes) -> Image.Image | None:
    try:
        image = Image.open(io.BytesIO(part[part.index(_JPEG_START) :]), formats=["JPEG"])
        return image.convert("RGB") if image.width * image.height <= limits.PIXELS else None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None


def _is_complete(part: bytes) -> bool:
    """Tell whether a part is whole, so that it need not wait for the next one's boundary."""
    stated = _LENGTH.search(part[:1000])
    content = part[stated.end() :].rstrip(b"\r\n") if stated else b""
    return bool(stated and len(content) == int(stated[1]) and content.endswith(_JPEG_END))


def pictures_in(response: HTTPResponse) -> Iterator[Arrival]:
    """Give the frames of a multipart response. They are parted at the boundaries and not by their
    stated lengths, so a bad part costs only itself."""
    part = b""
    while chunk := response.read1(_CHUNK):
        searched = max(len(part) - _LONGEST_BOUNDARY, 0)
        part += chunk
        while boundary := _BOUNDARY.search(part, searched):
            whole = part[: boundary.start()]
            part = part[boundary.end() :]
            searched = 0
            if whole.strip():
                yield partial(_picture, whole)
            if boundary[0].rstrip().endswith(b"--") and not part.strip():
                raise EndedError
        if _is_complete(part) or len(part) > limits.SMALL_FILE_BYTES:
            yield partial(_picture, part)
            part = b""
    if part.rstrip().endswith(_JPEG_END):
        yield partial(_picture, part)
    if response.chunked or part.rstrip().endswith(b"--"):
        raise EndedError
