"""Where drawn predictions go: a file for each image, and one for each video."""

import os
from contextlib import ExitStack
from pathlib import Path

from PIL import Image

from gal_det.data.images.video import VideoWriter, writing_video
from gal_det.files import free_stem
from gal_det.inference.source import Source
from gal_det.reporting import pictures

_LARGEST = 4096


class Drawings(ExitStack):
    def __init__(self, folder: Path, suffix: str) -> None:
        super().__init__()
        self._folder, self._suffix = folder, suffix
        self._taken: set[str] = set()
        self._video: VideoWriter | None = None

    def canvas(self, source: Source) -> Image.Image:
        return pictures.fit(source.read(), min(max(*source.size, pictures.TILE), _LARGEST))

    def _path(self, source: Source, number: int, extension: str) -> Path:
        whole = Path(source.origin["file_name"] or "image").stem
        short = os.fsencode(whole)[:200].decode(errors="ignore")  # room for what is added
        stem = free_stem(short, self._taken, number)
        self._taken.add(stem.casefold())
        return self._folder / f"{stem}_{self._suffix}.{extension}"

    def add(self, source: Source, number: int, image: Image.Image) -> None:
        """Save a drawn image or frame. After a frame that cannot be written, the rest of its video
        is not drawn."""
        if "frame" not in source.origin:
            return pictures.save_image(image, self._path(source, number, "jpg"))
        if source.origin["frame"] == 0:
            self.close()
            self._video = self.enter_context(writing_video(self._path(source, number, "mp4")))
        video, self._video = self._video, None
        if video:
            video.add(image, source.origin["time"])
        self._video = video
        return None
