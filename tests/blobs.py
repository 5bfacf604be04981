"""Images of white boxes, whose objects can be found again in any crop of them."""

import random

import numpy as np
import torch
from scipy import ndimage


def blobs(image):
    """The corners of each bright patch in a (3, H, W) image."""
    patches = ndimage.find_objects(ndimage.label(image[0].numpy() > 127)[0])
    return np.array([[x.start, y.start, x.stop, y.stop] for y, x in patches]).reshape(-1, 4)


def scattered(size, sides, seed):
    """An image of white boxes that do not touch; a box that finds no room is left out."""
    rng, image = random.Random(seed), torch.zeros(3, size[1], size[0], dtype=torch.uint8)
    for side in sides:
        width, height = (min(round(side * rng.uniform(0.7, 1.3)), extent) for extent in size)
        x, y = rng.randint(0, size[0] - width), rng.randint(0, size[1] - height)
        if not image[0, max(y - 6, 0) : y + height + 6, max(x - 6, 0) : x + width + 6].any():
            image[:, y : y + height, x : x + width] = 255
    return image
