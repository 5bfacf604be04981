"""GAL's share of a training step.

It is far below the noise between two whole steps. So the loss alone is timed, with its backward
pass and the optimizer's update, with GAL and without; each right after a whole step, which leaves
the caches as cold as GAL finds them in training.
"""

from typing import Any

import torch
from torch import Tensor

from benchmarks.detector import CLASSES, learner_for, training_batch
from benchmarks.race import Work, spread, timed
from gal_det.adapters.protocol import Batch
from gal_det.engine.hardware import keep_freed_memory
from gal_det.engine.learner import Learner
from gal_det.runs.configs import load_config
from gal_det.runs.recipe import build_solver


def _shares(learner: Learner, config: str, batch: Batch, rounds: int) -> list[float]:
    gal, seen = learner.gal, []
    if gal is None:
        raise RuntimeError(f"{config} has GAL off")
    hook = gal.register_forward_pre_hook(lambda _, arguments: seen.append(arguments))
    learner.step(0, [batch], batch.counts, 1.0)
    hook.remove()
    z, *targets = seen[0]
    z = torch.nn.Parameter(z.detach())

    def alone(loss: Any, head: list[Any]) -> Work:
        optimizer = build_solver(load_config(config)).build([("z", z)], head)

        def work() -> Tensor:
            value = loss(z, *targets)
            value.backward()
            optimizer.step()
            optimizer.zero_grad()
            return value

        work()
        return work

    works = alone(gal, list(gal.parameters())), alone(gal.criterion, [])
    shares = []
    for _ in range(rounds):
        steps, losses = [], []
        for work in works:
            steps.append(timed(lambda: learner.step(0, [batch], batch.counts, 1.0))[0])
            losses.append(timed(work)[0])
        shares.append((losses[0] - losses[1]) / (sum(steps) / 2))
    return shares


def measure(rounds: int) -> dict[str, Any]:
    keep_freed_memory()
    detr, cnn = "detection/detr_r50.yaml", "classification/small_cnn.yaml"
    size = load_config(cnn).SOLVER.IMS_PER_BATCH
    images = torch.randint(256, (size, 3, 32, 32), dtype=torch.uint8)
    cifar = Batch((images,), torch.randint(10, (size,)), [1] * size)
    return {
        **spread(
            "gal_overhead_detr", _shares(learner_for(detr, CLASSES), detr, training_batch(), rounds)
        ),
        **spread("gal_overhead_cifar", _shares(learner_for(cnn, 10), cnn, cifar, 5 * rounds)),
    }
