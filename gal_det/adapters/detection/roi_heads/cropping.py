"""The pixels of a step's training crops: by Pillow on a CPU, and by matrix products on a GPU."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gal_det.adapters.detection.augment import Variation, recoloured
from gal_det.adapters.detection.targets import Original
from gal_det.adapters.transfers import to_device
from gal_det.pipeline.crops import PillowCrops, parts_inside
from gal_det.structures.geometry import sides


def _filters(windows: np.ndarray, sizes: np.ndarray, size: int, device: torch.device) -> Tensor:
    """Return the (n, 2, size, longest side) weights of an image's columns and rows in each column
    and row of a crop. They are Pillow's triangles, which widen where the crop shrinks the image."""
    parts = parts_inside(windows, sizes, size)
    facts = np.stack([windows[:, :2], sides(windows) / size, sizes, parts[:, :2], parts[:, 2:]])
    start, step, extent, first, last = to_device(facts.astype(np.float32), device)[..., None, None]
    own = torch.arange(size, device=device)[:, None] + 0.5
    sources = torch.arange(sizes.max(), device=device) + 0.5
    distances = (sources - (start + own * step)).abs_().div_(step.clamp(min=1))
    weights = distances.neg_().add_(1).clamp_(min=0).mul_(sources < extent)
    is_inside = (first < own) & (own < last)
    return weights.mul_(is_inside / weights.sum(-1, keepdim=True).clamp(min=1e-6))


def resampled(
    originals: Sequence[Original], windows: np.ndarray, size: int, device: torch.device
) -> Tensor:
    """Return what `PillowCrops` does. Each original has equally many windows."""
    count = len(windows) // len(originals)
    sizes = np.repeat([original.size for original in originals], count, axis=0)
    filters = _filters(windows, sizes, size, device).split(count)
    each = []
    with torch.autocast(device.type, enabled=False):
        for original, own in zip(originals, filters, strict=True):
            width, height = original.size
            pixels = to_device(original.pixels, device).float()
            rows = torch.einsum("nyh,hwc->nycw", own[:, 1, :, :height], pixels)
            each.append(torch.einsum("nycw,nxw->ncyx", rows, own[:, 0, :, :width]))
    return torch.cat(each).round_()


def cut(
    originals: Sequence[Original], windows: np.ndarray, size: int, device: torch.device
) -> Tensor:
    """Return (n, 3, size, size) crops on the device. Each original has equally many windows."""
    if device.type == "cuda":
        return resampled(originals, windows, size, device)
    images = [original.image() for original in originals]
    count = len(windows) // len(images)
    source = PillowCrops([image for image in images for _ in range(count)])
    return to_device(source.crops(windows, size), device)


def varied(images: Tensor, variations: Sequence[Variation]) -> Tensor:
    """Give each of (n, 3, size, size) crops its own colours and orientation."""
    rows = [(x.greyness, *x.gains, x.flips_x, x.flips_y, x.transposes) for x in variations]
    table = to_device(np.array(rows, np.float32), images.device)[..., None, None]
    greyness, gains, turns = table.split([1, 3, 3], dim=1)
    flips_x, flips_y, transposes = turns.bool().split(1, dim=1)
    images = recoloured(images, greyness, gains)
    images = torch.where(flips_x, images.flip(-1), images)
    images = torch.where(flips_y, images.flip(-2), images)
    return torch.where(transposes, images.mT, images)
