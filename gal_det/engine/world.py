"""The processes of one run, and the little they tell each other besides gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from gal_det.errors import UserError

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    """`group` is always gloo, so that these messages never wait for a GPU."""

    device: torch.device
    rank: int = 0
    size: int = 1
    group: Any = None
    local_rank: int = 0  # on its machine, whose ranks are consecutive
    local_size: int = 1  # the ranks on that machine

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    @property
    def is_one_cpu_process(self) -> bool:
        return self.size == 1 and self.device.type == "cpu"

    def add_up(self, numbers: list[int]) -> list[int]:
        if self.size == 1:
            return numbers
        total = torch.tensor(numbers)
        dist.all_reduce(total, group=self.group)
        return total.tolist()

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def from_main(self, value: T) -> T:
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, 0, group=self.group)
        return box[0]

    def once_per_machine(self, work: Callable[[], T]) -> T:
        """Have each machine's first rank do the work, and send the others its result."""
        leaders = self.gather(self.rank - self.local_rank)
        box: list[T | UserError | None] = [None]
        if self.local_rank:
            dist.recv_object_list(box, leaders[self.rank], self.group)
        else:
            try:
                box[0] = work()
            except UserError as error:
                box[0] = error
            for rank in range(self.rank + 1, self.rank + leaders.count(self.rank)):
                dist.send_object_list(box, rank, self.group)
        if isinstance(box[0], UserError):
            raise box[0]
        return cast(T, box[0])

    def share_buffers(self, module: nn.Module) -> None:
        """Give every rank the main one's batch-norm statistics."""
        if self.size > 1:
            for buffer in module.buffers():
                if buffer.numel():
                    dist.broadcast(buffer, 0)


def data_parallel(module: nn.Module, may_skip_weights: bool = False) -> DistributedDataParallel:
    """Wrap the module in DDP that leaves each rank its own batch statistics. The option's name
    changed in 2.13."""
    name = "forward_sync_buffers" if torch.__version__ >= "2.13" else "broadcast_buffers"
    options: dict[str, Any] = {name: False, "find_unused_parameters": may_skip_weights}
    return DistributedDataParallel(module, **options)
