"""Prediction as it was, when it lay in the adapters and passed tensors."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det._compat.found import Detect, Found, found_of, in_pixels
from gal_det.adapters.pixels import resize_with_torch
from gal_det.adapters.protocol import Adapter
from gal_det.adapters.task import Planner, TaskRecord
from gal_det.config.layers import Layer, get_cfg, layered
from gal_det.config.values import Values
from gal_det.data.facts import Facts
from gal_det.data.images.boxes import Id
from gal_det.data.problems import ReadOptions
from gal_det.errors import UserError
from gal_det.inference import boxes, classes, query, rows
from gal_det.inference.backends.onnx_runtime import OnnxBackend
from gal_det.inference.inputs import batched
from gal_det.inference.query import Prediction
from gal_det.inference.source import Source
from gal_det.vision.objects import Objects
from gal_det.vision.running import Runner

D = TypeVar("D")
T = TypeVar("T")


class Query(NamedTuple):
    inputs: Sequence[object]
    threshold: float
    folder: Path | None = None
    stride: int = 1
    on_failure: Callable[[UserError], None] | None = None
    on_found: Callable[[Source, Found], None] | None = None

    def about(self: Any, item: object) -> AbstractContextManager[None]:
        return query.Query.about(self, item)

    def __getattr__(self, name: str) -> Any:
        """Give the options that came later at their defaults."""
        return getattr(query.Query((), 0.0), name)

    @property
    def on_objects(self) -> Callable[[Source, Objects], None] | None:
        if not (tell := self.on_found):
            return None
        return lambda source, objects: tell(source, found_of(objects, source.size))


Predict = Callable[[Any], Iterator[Prediction]]
Deployed = Callable[[Tensor], list[Tensor]]
_STRICT = Query((), 0.0)


@dataclass
class Function:
    """A backend around a function that gives a runner."""

    facts: Facts
    runner: Callable[[bool], Runner]
    options: ReadOptions = field(default_factory=ReadOptions)
    look: Callable[[bool], Runner] | None = None
    resize = staticmethod(resize_with_torch)

    def __post_init__(self) -> None:
        if not self.look:  # a bare function is a detector without its second look
            self.facts = self.facts | Facts(second_look_weight=0.0)

    @property
    def reading(self) -> dict[str, object]:
        names = ("missing", "decimal", "encoding")
        return {f"DATASETS.{name.upper()}": getattr(self.options, name) for name in names}

    def predict(self: Any, asked: Any) -> Iterator[Prediction]:
        how = self.facts["preprocessing"]
        module = rows if "features" in how else classes if "centre_crop" in how else boxes
        with torch.no_grad():
            yield from module.predict(self, asked)


def on_arrays(function: Callable[[Tensor], Any]) -> Runner:
    return lambda raw: [np.asarray(x) for x in function(torch.from_numpy(raw))]


def predict_boxes(
    facts: Facts, detector: Callable[[bool], Detect], query: Query
) -> Iterator[Prediction]:
    def runner(are_many: bool) -> Runner:
        detect = detector(are_many)

        def run(pixels: np.ndarray) -> Any:
            size = pixels.shape[3], pixels.shape[2]
            found = [in_pixels(each, size) for each in detect(torch.from_numpy(pixels))]
            return [[getattr(x, name) for x in found] for name in ("scores", "labels", "boxes")]

        return run

    return Function(facts, runner).predict(query)


def predict_classes(
    facts: Facts, scorer: Callable[[bool], Callable[[Tensor], Tensor]], query: Query
) -> Iterator[Prediction]:
    def runner(are_many: bool) -> Runner:
        score = scorer(are_many)
        return on_arrays(lambda pixels: [score(pixels)])

    return Function(facts, runner).predict(query)


def predict_rows(
    facts: Facts, model: Callable[[Tensor], list[list[float]]], options: ReadOptions, query: Query
) -> Iterator[Prediction]:
    run = on_arrays(lambda features: [model(features)])
    return Function(facts, lambda are_many: run, options).predict(query)


def _asked(query: Query | None, threshold: float, folder: Path | None) -> Any:
    return (query or _STRICT)._replace(threshold=threshold, folder=folder)


def box_predictions(
    results: Iterable[tuple[Source, Found]],
    threshold: float,
    names: Sequence[str],
    ids: Sequence[Id],
    folder: Path | None,
    query: Query | None = None,
) -> Iterator[Prediction]:
    found = ((source, in_pixels(each, source.size, names)) for source, each in results)
    return boxes.answers(found, ids, _asked(query, threshold, folder))


def class_predictions(
    results: Iterable[tuple[Source, Tensor]],
    names: Sequence[str],
    folder: Path | None,
    query: Query | None = None,
) -> Iterator[Prediction]:
    arrays = ((source, scores.numpy(force=True)) for source, scores in results)
    return classes.answers(arrays, names, _asked(query, 0.0, folder))


def in_batches(
    sources: Iterable[Source],
    prepare: Callable[[Source], Tensor],
    infer: Callable[[Tensor], Sequence[T]],
    query: Any = _STRICT,
) -> Iterator[tuple[Source, T]]:
    return batched(
        sources,
        lambda source: prepare(source).permute(1, 2, 0).numpy(),
        lambda pixels: infer(torch.from_numpy(pixels).permute(0, 3, 1, 2)),
        query,
    )


class Exported(nn.Module):
    def __init__(self, path: Path | OnnxBackend) -> None:
        super().__init__()
        backend = path if isinstance(path, OnnxBackend) else OnnxBackend(path)
        self.facts = backend.facts
        self.cfg = layered(get_cfg(), Layer.FILE, {"TASK": backend.task, **backend.reading})
        self._run = backend.runner(are_many=False)
        self.look = backend.look

    def forward(self, raw: Tensor) -> list[Tensor]:
        return list(map(torch.from_numpy, self._run(raw.numpy())))


@dataclass(frozen=True)
class Task(Generic[D]):
    base_config: str
    learn_facts: Callable[[CfgNode, D], Facts]
    build: Callable[[CfgNode, Facts], Adapter]
    planner: Callable[[CfgNode, D], Planner]
    predict_exported: Callable[[Facts, Deployed, ReadOptions], Predict]
    shape_keys: Collection[str]
    inherited: Callable[[CfgNode], Values]
    network_key: str | None = None
    starts: Collection[str] = ()
    unaugmented: Callable[[CfgNode], Mapping[str, object]] | None = None
    doubt_of_scratch: Callable[[CfgNode, int], str | None] = lambda cfg, samples: None
    is_classifier: bool = False

    network = TaskRecord.network
