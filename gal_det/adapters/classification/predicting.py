"""Classes as users get them: records, a sheet of the first images, and captioned videos."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gal_det.adapters.classification.feed import Transform
from gal_det.adapters.drawings import Drawings
from gal_det.adapters.inputs import Inputs, Source, in_batches
from gal_det.adapters.pixels import levels_of
from gal_det.adapters.records import ClassRecord, Prediction, Query
from gal_det.reporting import fonts, pictures
from gal_det.weights.checkpoints import Facts

_WHOLE = np.array([[0.0, 0, 1, 1]])


def _record(source: Source, scores: Tensor, names: Sequence[str]) -> ClassRecord:
    best, labels = (x.tolist() for x in scores.topk(min(5, len(scores))))
    return {
        **source.origin,
        "category_id": labels[0],
        "category": names[labels[0]],
        "score": best[0],
        "top5": {names[label]: score for label, score in zip(labels, best, strict=True)},
    }


def predictions(
    results: Iterable[tuple[Source, Tensor]],
    names: Sequence[str],
    folder: Path | None,
    query: Query | None = None,
) -> Iterator[Prediction]:
    query = query or Query((), 0.0)
    tiles: list[tuple[Image.Image, str]] = []
    with Drawings(folder or Path(), "predictions") as drawings:
        for number, (source, scores) in enumerate(results, 1):
            record = _record(source, scores, names)
            label = record["category_id"]
            caption = f"{record['score']:.2f} {fonts.legible(names[label], label)}"
            if folder is not None and "frame" in record:
                with query.about(source.origin["file_name"]):
                    image = pictures.draw_boxes(drawings.canvas(source), _WHOLE, [label], [caption])
                    drawings.add(source, number, image)
            elif folder is not None and len(tiles) < 48:
                tiles.append((pictures.fit(source.read(), 160), caption))
            yield source.answer([record])
    if folder is not None and tiles:
        pictures.save_sheet(tiles, 8, folder / "predictions.png")


def predict_classes(
    facts: Facts,
    scorer: Callable[[bool], Callable[[Tensor], Tensor]],
    query: Query,
) -> Iterator[Prediction]:
    """`scorer` is told whether there are many images."""
    how = facts["preprocessing"]
    sources = Inputs(query.inputs, levels_of(how.get("levels", ())), query.stride, query)
    score, transform = scorer(sources.are_many), Transform(how["size"], how["centre_crop"])

    def prepare(source: Source) -> Tensor:
        return torch.from_numpy(transform.centre(source.read())).permute(2, 0, 1)

    results = in_batches(sources, prepare, lambda pixels: list(score(pixels)), query)
    return predictions(results, facts["class_names"], query.folder, query)
