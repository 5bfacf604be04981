"""One optimisation step, and the state it changes."""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from detr.networks import load_tensors
from gal_det.adapters.protocol import Adapter, Batch
from gal_det.checkpoint.checkpoints import State
from gal_det.engine.compiling import Compiled
from gal_det.engine.ema import MovingAverage
from gal_det.engine.graphs import Graphed
from gal_det.engine.scaling import LossScaler, tensor_cores
from gal_det.engine.solver import Solver
from gal_det.engine.world import World, data_parallel
from gal_det.gal import GAL

log = logging.getLogger(__name__)


class _Losses(nn.Module):
    """The model and the criterion as one module, so that DDP averages the GAL head's gradient."""

    def __init__(self, adapter: Adapter, model: nn.Module, criterion: nn.Module) -> None:
        super().__init__()
        self.adapter, self.model, self.criterion = adapter, model, criterion
        self.quicker: Compiled | Graphed | None = None  # it is called in the model's place

    def forward(self, batch: Batch, counts: list[int], parts: int) -> dict[str, Tensor]:
        model = cast(nn.Module, self.quicker or self.model)
        return self.adapter.losses(model, self.criterion, batch, counts, parts)


def find_gal(module: nn.Module) -> GAL | None:
    return next((part for part in module.modules() if isinstance(part, GAL)), None)


class Apart(NamedTuple):
    """A part that learns by itself. The model and the criterion both have a module of its name."""

    name: str
    solver: Solver
    clip: float


class _Descent:
    """An optimizer, with the model's weights that it trains and the limit of their gradient."""

    def __init__(
        self,
        model: nn.Module,
        criterion: nn.Module,
        solver: Solver,
        clip: float,
        left_out: Collection[nn.Parameter] = (),
    ) -> None:
        named = [(name, p) for name, p in model.named_parameters() if p not in left_out]
        head = [p for p in criterion.parameters() if p not in left_out]
        self.optimizer = solver.build(named, head)
        self._trained = [p for _, p in named if p.requires_grad]
        self.clip = clip
        self.gal = find_gal(criterion)
        if self.gal is not None:
            self.gal.bind(self.optimizer)

    def clip_gradient(self, scaler: LossScaler) -> None:
        if self.clip:
            scaler.unscale_(self.optimizer)
            nn.utils.clip_grad_norm_(self._trained, self.clip)


class Learner:
    """`clip` and `ema_decay` of 0 are off; a `precision` of None is float32."""

    def __init__(
        self,
        adapter: Adapter,
        model: nn.Module,
        criterion: nn.Module,
        solver: Solver,
        world: World,
        *,
        clip: float = 0.0,
        precision: torch.dtype | None = None,
        ema_decay: float = 0.0,
        tf32: bool = False,
        compiled: bool = False,
        graphed: bool = False,
        apart: Apart | None = None,
        may_skip_weights: bool = False,
    ) -> None:
        self.adapter, self.model, self.criterion, self.world = adapter, model, criterion, world
        self.precision = precision
        self._tf32 = tf32 and world.device.type == "cuda"
        self.apart_name = apart.name if apart else None
        self.has_graphs = graphed
        self._graph_failures: list[str] = []  # of this rank, not yet reported
        losses = _Losses(adapter, model, criterion).to(world.device).train()
        if graphed:
            losses.quicker = Graphed(model, self._graph_failures.append, self.apart_name)
        elif compiled:
            losses.quicker = Compiled(model)
        self._losses = data_parallel(losses, may_skip_weights) if world.size > 1 else losses
        self._apart: _Descent | None = None
        left_out: set[nn.Parameter] = set()
        if apart:
            own = model.get_submodule(apart.name), criterion.get_submodule(apart.name)
            self._apart = _Descent(*own, apart.solver, apart.clip)
            left_out = {parameter for module in own for parameter in module.parameters()}
        self._main = _Descent(model, criterion, solver, clip, left_out)
        self._descents = [self._main, self._apart] if self._apart else [self._main]
        self.optimizer = self._main.optimizer
        self.gal = self._main.gal
        self.scaler = LossScaler(world.device, precision)
        self.average = MovingAverage(model, ema_decay) if ema_decay else None

    @property
    def evaluated(self) -> nn.Module:
        """Return the model that is evaluated and saved under "model"."""
        return self.model if self.average is None else self.average.model

    def step(
        self, number: int, batches: Sequence[Batch], counts: list[int], lr_factor: float
    ) -> list[dict[str, Tensor]]:
        """Learn from this process's `batches` of a step whose samples have these `counts`. Gives
        each batch's figures, still on the device."""
        for descent in self._descents:
            for group in descent.optimizer.param_groups:
                group["lr"] = group["initial_lr"] * lr_factor
        device, figures = self.world.device.type, []
        for index, batch in enumerate(batches, 1):
            accumulating = self.world.size > 1 and index < len(batches)
            alone = self._losses.no_sync() if accumulating else nullcontext()  # type: ignore[operator]
            with alone, tensor_cores(self._tf32):
                with torch.autocast(device, self.precision, enabled=self.precision is not None):
                    losses = self._losses(batch, counts, self.world.size * len(batches))
                total = torch.stack(list(losses.values())).sum()
                self.scaler.scale(total / len(batches)).backward()
            figures.append(
                {"total_loss": total, **losses} if len(losses) > 1 else {"total_loss": total}
            )
            if self.gal is not None and self.gal.stats is not None:
                figures[-1]["gal/remainder"] = self.gal.stats.remainder.abs()
                figures[-1]["gal/acceptance"] = self.gal.stats.accepted
        for descent in self._descents:
            descent.clip_gradient(self.scaler)
        self.scaler.descend(*(descent.optimizer for descent in self._descents))
        self.forget_gradients()
        if self.average is not None:
            self.average.update(number)
        return [{key: value.detach() for key, value in each.items()} for each in figures]

    def report_graph_failures(self) -> None:
        """Warn of the graphs that any rank has given up since the last call. All ranks call it."""
        if not self.has_graphs:
            return
        for rank, causes in enumerate(self.world.gather(self._graph_failures)):
            place = f" on rank {rank}" if self.world.size > 1 else ""
            for cause in dict.fromkeys(causes):
                log.warning("The run goes on without SOLVER.CUDA_GRAPHS%s: %s", place, cause)
        self._graph_failures.clear()

    def forget_gradients(self) -> None:
        for descent in self._descents:
            descent.optimizer.zero_grad()

    def state_dict(self) -> State:
        state = {
            "model": self.model.state_dict(),
            "criterion": self.criterion.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "scaler": self.scaler.state_dict(),
        }
        if self._apart:
            state["optimizer_apart"] = self._apart.optimizer.state_dict()
        return state

    def load_state_dict(self, state: State, evaluated: Mapping[str, Tensor]) -> None:
        load_tensors(self.evaluated, evaluated)
        load_tensors(self.model, state["model"])
        self.criterion.load_state_dict(state["criterion"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.scaler.load_state_dict(state["scaler"])
        if self._apart:
            self._apart.optimizer.load_state_dict(state["optimizer_apart"])
