"""Finding a set's damaged images before anything is trained on it."""

from collections.abc import Iterable, Sequence

import numpy as np

from gal_det.data.images.files import Header, bad_image, inspect_all
from gal_det.data.images.thumbnails import thumbnails
from gal_det.data.problems import Problems, ReadOptions
from gal_det.errors import UserError


def inspect_images(
    files: Sequence[str], options: ReadOptions, problems: Problems, needed: Iterable[int] = ()
) -> dict[int, Header | None]:
    """Return images' headers, with None for each damaged one. Of a set larger than
    `options.check_images`, sound images get one only if they are `needed` or in a sample."""
    chosen = list(range(len(files)))
    if len(files) > options.check_images:
        damaged = np.flatnonzero(~thumbnails(files).is_read).tolist()
        chosen = sorted({*chosen[:: len(files) // 100 + 1], *needed, *damaged})
    headers: dict[int, Header | None] = {}
    for index, found in zip(chosen, inspect_all([files[i] for i in chosen]), strict=True):
        if isinstance(found, UserError):
            bad_image(found, options, problems)
            problems.left_out.add(files[index])
            headers[index] = None
            continue
        headers[index] = found.header
        for flaw in found.flaws:
            problems.warn(flaw, files[index])
    return headers
