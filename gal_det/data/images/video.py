"""Reading and writing video, a frame at a time."""

import logging
import math
import struct
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from gal_det.data.reading import limits
from gal_det.errors import UserError
from gal_det.files import replacing

log = logging.getLogger(__name__)

SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".flv"),
    *(".mts", ".m2ts", ".ts", ".mpg", ".mpeg", ".h264", ".264", ".h265", ".hevc"),
)
# No playlists, which would have FFmpeg open other files and addresses.
_LOCAL = {
    "format_whitelist": "mov,matroska,avi,mpegts,mpeg,asf,flv,h264,hevc",
    "protocol_whitelist": "none",
}
USUAL_RATE = 25  # frames a second, where nothing says otherwise
_HDR = (16, 18)  # the transfer functions PQ and HLG
_TICKS = 90_000  # in a second
_LONGEST_GAP = 600 * _TICKS  # between drawn frames; MP4 has no room for one of hours


class Frame(NamedTuple):
    number: int  # from 0
    time: float  # seconds since the first
    image: Image.Image


def is_video(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def video_stream(container: Any, name: str) -> Any:
    streams = container.streams.video
    if not streams or streams[0].codec_context is None:
        raise UserError(f"{name} has no video stream that can be decoded.")
    codec = streams[0].codec_context
    if codec.width * codec.height > limits.PIXELS:
        raise UserError(f"{name} has more than the limit of {limits.PIXELS:,} pixels.")
    return streams[0]


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    """Give the video stream."""
    import av

    with open(path, "rb") as file:
        try:
            container = av.open(file, "r", options=_LOCAL)
        except (av.FFmpegError, OSError) as error:
            raise UserError(
                f"Cannot read the video {path}: {error.strerror}. An MP4 file whose recording was"
                " cut short lacks its index, and needs a repair tool."
            ) from error
        with container:
            yield video_stream(container, path)


def count_frames(path: str) -> int:
    """Return the count that the file states, or 0. It raises if the file cannot be read at all."""
    with _opened(path) as stream:
        return stream.frames


def _stated_seconds(stream: Any) -> float:
    """Return the video's length. Where the stream states none, the file's is its own only if there
    is no other stream."""
    if stream.duration:
        return float(stream.duration * stream.time_base)
    clock = stream.metadata.get("DURATION", "").split(":")  # Matroska's
    if len(clock) == 3 and all(part.replace(".", "", 1).isdecimal() for part in clock):
        return sum(float(part) * unit for part, unit in zip(clock, (3600, 60, 1), strict=True))
    return (stream.container.duration or 0) / 1e6 * (len(stream.container.streams) == 1)


def _decoded(stream: Any, faults: list[str]) -> Iterator[Any]:
    """Decode past a damaged packet, and stop where the file can no longer be parsed."""
    import av

    try:
        for packet in stream.container.demux(stream):
            faults += ["a packet is incomplete"] * packet.is_corrupt
            try:
                yield from packet.decode()
            except av.FFmpegError as error:
                faults.append(str(error.strerror))
    except av.FFmpegError as error:
        faults.append(str(error.strerror))


def as_shown(frame: Any, pixel_aspect: Fraction | None, converter: Any) -> Image.Image:
    """Return the frame with square pixels, and mirrored and turned by the display matrix."""
    from av.sidedata.sidedata import SideDataContainer

    image = converter.reformat(frame, format="rgb24").to_image()
    aspect = float(pixel_aspect or 1)
    if aspect != 1 and 1 / 4 <= aspect <= 4:
        image = image.resize((max(round(image.width * aspect), 1), image.height))
    # `frame.side_data` would make a cycle, which keeps the frame and its decoder alive.
    matrix = SideDataContainer(frame).get("DISPLAYMATRIX")  # type: ignore[call-arg]
    a, b, _, c, d = struct.unpack_from("=5i", bytes(matrix)) if matrix else (1, 0, 0, 0, 1)
    if a * d < b * c:  # a mirror, and then a turn
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        a = -a
        b = -b
    return image.rotate(-90 * round(math.atan2(b, a) / (math.pi / 2)), expand=True)


def read_frames(path: str, stride: int = 1, name: str = "") -> Generator[Frame, None, None]:
    """Give every `stride`th frame, upright as a player shows it. Warnings call it by the `name`."""
    from av.video.reformatter import VideoReformatter

    converter = VideoReformatter()  # PyAV's own lives on in the thread, and hangs a later fork
    with _opened(path) as stream:
        period = 1 / float(stream.average_rate or stream.guessed_rate or USUAL_RATE)
        faults = list[str]()
        number, time, start = -1, 0.0, None
        if getattr(stream.codec_context, "color_trc", 0) in _HDR:
            log.warning(
                "%s is HDR, and is read with dull colours. Convert it to SDR first.", name or path
            )
        for number, frame in enumerate(_decoded(stream, faults)):
            start = frame.time if start is None else start
            stamped = -math.inf if frame.time is None else frame.time - start
            time = stamped if stamped > time else time + period * (number > 0)
            if number % stride == 0:
                yield Frame(
                    number, round(time, 6), as_shown(frame, stream.sample_aspect_ratio, converter)
                )
        if number < 0:
            raise UserError(f"No frame of the video {path} can be decoded.")
        if time + max(3 * period, 0.5) < (stated := _stated_seconds(stream)):
            faults.append(f"it should last {stated:.1f} s")
        if faults:
            log.warning(
                "%s is cut short or damaged (%s). Its %d readable frames, up to %.1f s, are kept.",
                *(name or path, faults[-1], number + 1, time),
            )


class VideoWriter:
    def __init__(self, container: Any) -> None:
        self._container, self._stream, self._last = container, None, -1
        self._skipped = 0

    def add(self, image: Image.Image, time: float) -> None:
        import av

        if self._stream is None:
            self._stream = self._container.add_stream("libx264", options={"preset": "veryfast"})
            self._configure(self._stream.codec_context, image)
        frame: Any = av.VideoFrame.from_image(image)
        ticks = round(time * _TICKS) - self._skipped
        self._skipped += max(ticks - self._last - _LONGEST_GAP, 0)
        self._last = min(max(ticks, self._last + 1), self._last + _LONGEST_GAP)
        frame.pts = self._last
        frame.time_base = Fraction(1, _TICKS)
        try:
            self._encode(frame)
        except av.FFmpegError as error:
            self._stream = None
            raise UserError(f"The video cannot be drawn past {time:.1f} s: {error}.") from error

    def _configure(self, codec: Any, image: Image.Image) -> None:
        """Set the encoder up. Browsers play H.264 in 4:2:0, whose sides must be even."""
        codec.width, codec.height = (side + side % 2 for side in image.size)
        codec.pix_fmt = "yuv420p"
        codec.time_base = Fraction(1, _TICKS)

    def _encode(self, frame: Any) -> None:
        stream: Any = self._stream
        if stream is not None:
            self._container.mux(stream.encode(frame))

    def close(self) -> None:
        self._encode(None)
        self._container.close()


@contextmanager
def writing_video(path: Path) -> Iterator[VideoWriter]:
    """Give a writer. If it is interrupted, the frames so far are kept."""
    import av

    interruption = None
    with replacing(path) as file:
        writer = VideoWriter(av.open(file, "w", format="mp4"))
        try:
            yield writer
        except BaseException as error:
            interruption = error
        writer.close()
    if interruption:
        raise interruption
