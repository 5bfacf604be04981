"""Resizing an image for evaluation: the quick way, or as transformers' processors do."""

from collections.abc import Callable
from dataclasses import dataclass

from PIL import Image
from torch import Tensor
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2.functional import resize

from gal_det.adapters.pixels import as_tensor
from gal_det.data.images.files import Size


@dataclass(frozen=True)
class Resizing:
    """From the fully decoded image, by torchvision. Without `antialias` it is not rounded."""

    interpolation: str = "bilinear"
    antialias: bool = True

    def __call__(self, image: Tensor, size: Size) -> Tensor:
        if image.shape[:0:-1] == size:
            return image
        image = image if self.antialias else image.float()
        mode = InterpolationMode(self.interpolation)
        return resize(image, [size[1], size[0]], mode, antialias=self.antialias)

    @staticmethod
    def fitted(size: Size, shorter: int, longest: int) -> Size:
        """Where `longest` decides, the longer side comes from the shorter before it is rounded."""
        low, high = sorted(size)
        exact = longest * low / high if high / low * shorter > longest else shorter
        if round(exact) == low:
            return size
        shorter, longer = max(round(exact), 1), int(exact * high / low)
        return (shorter, longer) if size[0] < size[1] else (longer, shorter)


def read_resized(
    read: Callable[[Size | None], Image.Image], size: Size, resizing: Resizing | None
) -> Tensor:
    """(3, H, W) pixels of 0..255."""
    return resizing(as_tensor(read(None)), size) if resizing else as_tensor(read(size))
