"""Detectron2's training step, fed by the native sampler and with the native loss scaling."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

import torch
from detectron2.engine import SimpleTrainer
from torch import nn

from gal_det.checkpoint.checkpoints import State
from gal_det.d2.catalog import DatasetDict, Mapper
from gal_det.engine.sampling import Order
from gal_det.engine.scaling import LossScaler
from gal_det.engine.workers import in_workers


def _mapped(mapper: Mapper, orders: list[Order]) -> list[DatasetDict]:
    (order,) = orders
    return [mapper.sample(*pair) for pair in zip_longest(order.indices, order.seeds or ())]


def load_records(
    mapper: Mapper, orders: Iterable[list[Order]], workers: int
) -> Generator[list[DatasetDict], None, None]:
    return in_workers(partial(_mapped, mapper), orders, workers)


@dataclass
class Counted:
    """Batches with a length, which Detectron2's evaluation asks for."""

    batches: Iterable[list[DatasetDict]]
    count: int

    def __iter__(self) -> Iterator[list[DatasetDict]]:
        return iter(self.batches)

    def __len__(self) -> int:
        return self.count


class ScaledTrainer(SimpleTrainer):
    """In place of `AMPTrainer`, which is for CUDA alone and scales bfloat16 too."""

    def __init__(
        self,
        model: nn.Module,
        next_batch: Callable[[], list[DatasetDict]],
        optimizer: torch.optim.Optimizer,
        device: torch.device,
        precision: torch.dtype | None,
    ) -> None:
        super().__init__(model, iter(next_batch, None), optimizer)
        self.grad_scaler = LossScaler(device, precision)
        self.autocast: Callable[[], AbstractContextManager[object]] = nullcontext
        if precision and device.type != "cpu":  # there the model does it, for any trainer
            self.autocast = partial(torch.autocast, device.type, precision)

    def run_step(self) -> None:
        started = time.perf_counter()
        records = next(self._data_loader_iter)
        waited = time.perf_counter() - started
        with self.autocast():
            losses = self.model(records)
        self.optimizer.zero_grad()
        self.grad_scaler.scale(torch.stack(list(losses.values())).sum()).backward()
        self._write_metrics(losses, waited)
        self.grad_scaler.unscale_(self.optimizer)  # before the optimizer's hook clips
        self.grad_scaler.descend(self.optimizer)

    def state_dict(self) -> State:
        return super().state_dict() | {"grad_scaler": self.grad_scaler.state_dict()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.grad_scaler.load_state_dict(state.get("grad_scaler", {}))
