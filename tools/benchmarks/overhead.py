"""GAL's share of a training step.

It is far below the noise between two whole steps. So the loss alone is timed, with its backward
pass and the optimizer's update, with GAL and without; each right after a whole step, which leaves
the caches as cold as GAL finds them in training.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.detector import CLASSES, learner_for, training_batch
from benchmarks.race import Work, spread, timed
from gal_det.adapters.protocol import Batch
from gal_det.builders.build import build_learner, build_solver, prepare
from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.learner import Learner
from gal_det.engine.world import World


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


class _Counting(TorchDispatchMode):
    """Views are left out, since they start nothing on a device."""

    calls = 0

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += not func.is_view
        return func(*args, **(kwargs or {}))


def _calls(learner: Learner, z: Tensor, targets: Tensor) -> dict[str, int]:
    """The operators that GAL adds to a loss and its backward pass: with the loss's closed form, and
    without it, as for any other loss."""
    gal: Any = learner.gal
    own = gal.criterion

    def count(loss: Any) -> int:
        for _ in range(2):  # the first time makes constants
            gal.zero_grad()
            with _Counting() as counting:
                loss(z.detach().requires_grad_(), targets, len(z)).backward()
        return counting.calls

    plain, closed = count(own), count(gal)
    gal.criterion = lambda *arguments: own(*arguments)
    general, gal.criterion = count(gal), own
    return {"closed_form": closed - plain, "general": general - plain}


def _table_step(enabled: bool) -> tuple[Learner, Batch]:
    cfg = load_config("regression/diabetes.yaml", ["GAL.ENABLED", str(enabled)])
    run = prepare(cfg, read_splits(cfg))
    learner = build_learner(cfg, run.adapter, run.adapter.build_model(), World(torch.device("cpu")))
    return learner, run.train.load(range(cfg.SOLVER.IMS_PER_BATCH), None)


def _table_ratios(rounds: int) -> list[float]:
    """A small regressor's step is so short that whole steps can be compared."""

    def steps(learner: Learner, batch: Batch) -> float:
        return timed(lambda: [learner.step(0, [batch], batch.counts, 1.0) for _ in range(50)])[0]

    on, off = _table_step(True), _table_step(False)
    return [steps(*on) / steps(*off) for _ in range(rounds)]


def measure(rounds: int) -> dict[str, Any]:
    keep_freed_memory()
    detr, cnn = "detection/detr_r50.yaml", "classification/small_cnn.yaml"
    size = load_config(cnn).SOLVER.IMS_PER_BATCH
    images = torch.randint(256, (size, 3, 32, 32), dtype=torch.uint8)
    cifar = Batch((images,), torch.randint(10, (size,)), [1] * size)
    return {
        "gal_calls_detr": _calls(learner_for(detr, CLASSES), torch.rand(14, 4), torch.rand(14, 4)),
        "gal_calls_cifar": _calls(learner_for(cnn, 10), torch.rand(size, 10), cifar.targets),
        **spread("gal_time_ratio_table", _table_ratios(5 * rounds)),
        **spread(
            "gal_overhead_detr", _shares(learner_for(detr, CLASSES), detr, training_batch(), rounds)
        ),
        **spread("gal_overhead_cifar", _shares(learner_for(cnn, 10), cnn, cifar, 5 * rounds)),
    }
