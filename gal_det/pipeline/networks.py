"""A trained network as a function of arrays, whichever backend computes it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gal_det.structures.arrays import Array

Network = Callable[..., Sequence[Array]]
"""It takes a batch of raw input and gives the outputs, both as an exported network has them."""

Networks = Mapping[str, Network]  # a model's: `MAIN`, and for a detector its refiner and its heads
MAIN = "main"


def channels_first(pixels: np.ndarray) -> np.ndarray:
    """Return (B, H, W, 3) pixels as a network takes them."""
    return pixels.transpose(0, 3, 1, 2)


def in_parts(network: Network, most_pixels: int) -> Network:
    """Return a network that gives this one at most so many pixels at once, or else one image."""

    def run_parts(pixels: np.ndarray) -> list[np.ndarray]:
        count = max(most_pixels // pixels[0, 0].size, 1)
        results = map(network, np.split(pixels, range(count, len(pixels), count)))
        return [np.concatenate(each) for each in zip(*results, strict=True)]

    return run_parts
