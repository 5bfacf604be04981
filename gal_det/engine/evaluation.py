"""Running a model over a split, on all ranks."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import torch
from torch import nn

from gal_det.adapters.protocol import Adapter, Evaluation, Feed
from gal_det.engine.console import telling
from gal_det.engine.sampling import Order, load
from gal_det.engine.stopping import agree_to_stop
from gal_det.engine.world import World
from gal_det.errors import RankError, UserError


@torch.no_grad()
def evaluate(
    adapter: Adapter,
    model: nn.Module,
    feed: Feed,
    world: World,
    workers: int = 0,
    *,
    pictures: Path | None = None,
    signalled: Callable[[], int] = int,
) -> Evaluation:
    """Score the model. Each sample counts once, in the same batch on any number of ranks."""
    samples = range(len(feed.data))
    size = adapter.test_batch
    batches = [[Order(list(samples[start : start + size]))] for start in samples[::size]]
    world.share_buffers(model)
    training = model.training
    model.eval()
    mine: dict[int, object] = {}
    failure = None
    own = batches[world.rank :: world.size]
    with closing(load(feed, own, workers, world.device)) as loaded:
        try:
            unstopped = takewhile(lambda _: not signalled(), loaded)
            for ((order, batch),) in telling(
                f"Scoring {len(samples):,} samples", unstopped, len(own)
            ):
                mine.update(zip(order.indices, adapter.infer(model, batch), strict=True))
        except (UserError, RankError) as error:
            failure = error
    model.train(training)

    agree_to_stop(world, signalled(), failure)
    shares = world.gather(mine)
    evaluation = Evaluation({}, None, "")
    predictions = []
    if world.is_main:
        found = {index: prediction for share in shares for index, prediction in share.items()}
        predictions = [found[index] for index in samples]
        evaluation = adapter.score(feed, predictions)
        if pictures is not None:
            adapter.illustrate(feed, predictions, pictures)
    return replace(world.from_main(evaluation), predictions=predictions)
