"""Where drawn predictions go: a file for each image, and one for each video; and crops."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image

from gal_det.data.images.video import USUAL_RATE, VideoWriter, writing_video
from gal_det.files import as_file_name, free_stem
from gal_det.inference.source import Source
from gal_det.ownership import discard, is_ours
from gal_det.reporting import pictures
from gal_det.structures.objects import Objects

_LARGEST = 4096


def stem_for(source: Source) -> str:
    return as_file_name(Path(source.origin["file_name"] or "image").stem)


class Crops:
    """Saves each object's pixels in a folder for its class. Our earlier ones there are removed."""

    def __init__(self, folder: Path, class_names: Sequence[str]) -> None:
        self._folders: list[Path] = []
        taken = set[str]()
        for name in class_names:
            own = free_stem(as_file_name(name), taken)
            taken.add(own.casefold())
            self._folders.append(folder / own)
        for path in filter(is_ours, folder.glob("*/*.jpg")):
            discard(path)

    def add(self, source: Source, number: int, found: Objects) -> None:
        """Save the objects of the `number`th image or frame."""
        image = source.read() if len(found) else None
        for row, label in enumerate(found.labels.tolist()):
            assert image
            left, top = np.floor(found.boxes[row, :2]).astype(int).tolist()
            right, bottom = np.ceil(found.boxes[row, 2:]).astype(int).tolist()
            crop = image.crop((left, top, max(right, left + 1), max(bottom, top + 1)))
            name = f"{stem_for(source)}_{number}_{row + 1}.jpg"
            pictures.save_image(crop, self._folders[label] / name)


class Drawings(ExitStack):
    def __init__(self, folder: Path, suffix: str) -> None:
        super().__init__()
        self._folder, self._suffix = folder, suffix
        self._taken: set[str] = set()
        self._video: VideoWriter | None = None

    def canvas(self, source: Source) -> Image.Image:
        return pictures.fit(source.read(), min(max(*source.size, pictures.TILE), _LARGEST))

    def _path(self, source: Source, number: int, extension: str) -> Path:
        stem = free_stem(stem_for(source), self._taken, number)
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
            video.add(image, source.origin.get("time", source.origin["frame"] / USUAL_RATE))
        self._video = video
        return None
