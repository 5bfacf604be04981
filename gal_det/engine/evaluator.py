"""The evaluator's loop: running a model over a split, on all ranks."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import torch
from torch import nn

from gal_det.adapters.protocol import Adapter, Dataset, Grouping
from gal_det.engine.console import telling
from gal_det.engine.sampling import Order, load
from gal_det.engine.stopping import agree_to_stop
from gal_det.engine.workers import worker_count
from gal_det.engine.world import World
from gal_det.errors import RankError, UserError
from gal_det.evaluation.results import Evaluation


def scored_batches(adapter: Adapter, dataset: Dataset, device: torch.device) -> list[list[int]]:
    """Return the samples of each batch in which the dataset is scored."""
    if isinstance(adapter, Grouping) and (batches := adapter.test_batches(dataset, device)):
        return batches
    samples = range(len(dataset.data))
    size = adapter.test_batch
    return [list(samples[start : start + size]) for start in samples[::size]]


@torch.no_grad()
def predictions_of(
    adapter: Adapter,
    model: nn.Module,
    dataset: Dataset,
    world: World,
    workers: int = 0,
    *,
    signalled: Callable[[], int] = int,
    is_final: bool = True,
) -> list:
    """Return a prediction for each sample, on the main rank alone. A sample is in the same batch on
    any number of ranks."""
    samples = range(len(dataset.data))
    batches = [[Order(indices)] for indices in scored_batches(adapter, dataset, world.device)]
    world.share_buffers(model)
    training = model.training
    model.eval()
    mine: dict[int, object] = {}
    failure = None
    own = batches[world.rank :: world.size]
    workers = min(worker_count(workers, world), len(own))
    with closing(load(dataset, own, workers, world.device)) as loaded:
        try:
            unstopped = takewhile(lambda _: not signalled(), loaded)
            for ((order, batch),) in telling(
                f"Scoring {len(samples):,} samples", unstopped, len(own)
            ):
                mine.update(zip(order.indices, adapter.infer(model, batch, is_final), strict=True))
        except (UserError, RankError) as error:
            failure = error
    model.train(training)

    agree_to_stop(world, signalled(), failure)
    shares = world.gather(mine)
    if not world.is_main:
        return []
    found = {index: prediction for share in shares for index, prediction in share.items()}
    return [found[index] for index in samples]


def scored(
    adapter: Adapter,
    dataset: Dataset,
    predictions: list,
    world: World,
    pictures: Path | None = None,
) -> Evaluation:
    """Score the main rank's predictions, and tell all ranks."""
    evaluation = Evaluation({}, None, "")
    if world.is_main:
        evaluation = adapter.score(dataset, predictions)
        if pictures is not None:
            adapter.illustrate(dataset, predictions, pictures)
    return replace(world.from_main(evaluation), predictions=predictions)


def evaluate(
    adapter: Adapter,
    model: nn.Module,
    dataset: Dataset,
    world: World,
    workers: int = 0,
    *,
    pictures: Path | None = None,
    signalled: Callable[[], int] = int,
) -> Evaluation:
    predictions = predictions_of(adapter, model, dataset, world, workers, signalled=signalled)
    return scored(adapter, dataset, predictions, world, pictures)
