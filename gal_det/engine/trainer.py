"""The training loop. It knows no task and no capability: all else is done by hooks."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise

import numpy as np
import torch

from gal_det.adapters.protocol import Batch, Dataset
from gal_det.checkpoint.checkpoints import Checkpoint
from gal_det.engine import console
from gal_det.engine.eta import Filling
from gal_det.engine.events import StopAskedError
from gal_det.engine.folder import RunFolder
from gal_det.engine.hardware import seed_step
from gal_det.engine.learner import Learner
from gal_det.engine.progress import Progress, TrainSchedule
from gal_det.engine.sampling import Order, load
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.step_figures import StepFigures, diverged
from gal_det.engine.stopping import agree_to_stop, next_or_failure, saving_on_stop
from gal_det.engine.threads import giving_way
from gal_det.engine.workers import worker_count
from gal_det.evaluation.results import Scores
from gal_det.memory import NoMemoryError, is_out_of_memory, whose_memory

_Parts = list[tuple[Order, Batch]]  # of one step


class Hook:
    """All ranks call a run's hooks together, in the order of their list."""

    def before_train(self, trainer: "Trainer") -> None:
        pass

    def stops(self, trainer: "Trainer") -> Sequence[int]:
        """Return the steps after which it may change the sample weights, or the run's length."""
        return ()

    def before_steps(self, trainer: "Trainer") -> None:
        """Is called before the first step, and at each hook's stops."""

    def sample_weights(self, trainer: "Trainer", step: int) -> np.ndarray | None:
        """Return each sample's weight in the draw, from this step to the next stop."""
        return None

    def after_steps(self, trainer: "Trainer") -> None:
        """Is called at each of the schedule's periods, and at each stop."""

    def after_row(self, trainer: "Trainer", row: Scores) -> None:
        """Is called on the main rank, with each row that was written to `metrics.json`."""

    def after_train(self, trainer: "Trainer") -> None:
        pass


@dataclass
class Trainer:
    """`folder` is None on all ranks but the main one. `header` goes into every checkpoint."""

    learner: Learner
    planned: TrainSchedule
    train: Dataset
    folder: RunFolder | None
    header: Checkpoint
    progress: Progress = field(default_factory=Progress)
    hooks: Sequence[Hook] = ()
    gives_way: bool = True  # on a CPU, the threads may follow the load, which changes the rounding
    filling: Callable[[], Filling] | None = None  # for the time that a dataset takes to fill
    signal: int = 0  # the number of one that has come
    is_stopping: bool = False  # a hook has asked for it

    def run(self) -> None:
        if self.folder:
            self.folder.rewind(self.progress.metrics_size)
        with (
            on_stop_signal(lambda number: setattr(self, "signal", number)),
            saving_on_stop(self.learner.world, self._save_progress),
        ):
            for hook in self.hooks:
                hook.before_train(self)
            if self.progress.evaluation_due or self.progress.row:  # it was stopped among those
                self._after_steps()
            while not self.is_over:
                for hook in self.hooks:
                    hook.before_steps(self)
                self._train(self._stretches(range(self.progress.step, self.schedule.max_iter))[0])
            for hook in self.hooks:
                hook.after_train(self)

    @property
    def schedule(self) -> TrainSchedule:
        return self.progress.shortened(self.planned)

    @property
    def is_over(self) -> bool:
        return self.progress.is_over(self.planned)

    def is_time(self, period: int) -> bool:
        return period > 0 and self.progress.step % period == 0

    def _stretches(self, steps: range) -> list[range]:
        """Cut the steps at the hooks' stops."""
        stops = {stop for hook in self.hooks for stop in hook.stops(self) if stop in steps}
        return [range(*ends) for ends in pairwise(sorted({steps.start, steps.stop, *stops}))]

    def orders(self, steps: range) -> Iterator[list[Order]]:
        """Give this rank's orders for each of the steps."""
        world, passes = self.learner.world, self.schedule.accumulate
        mine = range(world.rank * passes, (world.rank + 1) * passes)
        for stretch in self._stretches(steps):
            each = (hook.sample_weights(self, stretch.start) for hook in self.hooks)
            weights = [own for own in each if own is not None]
            sampler = self.schedule.sampler(self.train)
            sampler = replace(sampler, weights=np.prod(weights, axis=0) if weights else None)
            yield from sampler.orders(stretch, world.size * passes, mine)

    def _train(self, steps: range) -> None:
        schedule, progress, world = self.schedule, self.progress, self.learner.world
        periods = schedule.log_period, schedule.eval_period, schedule.checkpoint_period
        window = StepFigures(self.train, world)
        filling = self.filling() if self.filling else None
        workers = worker_count(schedule.workers, world)
        with (
            console.progress(steps.start, schedule.max_iter, bool(self.folder), filling) as meter,
            closing(load(self.train, self.orders(steps), workers, world.device)) as loaded,
            giving_way(self.gives_way and world.is_one_cpu_process) as give_way,
        ):
            while progress.step in steps and not self.is_over:
                give_way()
                self._step(*self._next_batch(loaded, window), window)
                progress.evaluation_due = self.is_time(schedule.eval_period) and not self.is_over
                if progress.step < steps.stop and not any(map(self.is_time, periods)):
                    meter(progress.step, None)
                    continue
                meter(progress.step, self._flush(window))
                with meter.paused():
                    self._after_steps()
                window.restart_clock()

    def _after_steps(self) -> None:
        for hook in self.hooks:
            hook.after_steps(self)

    def _next_batch(
        self, loaded: Iterator[_Parts], window: StepFigures
    ) -> tuple[_Parts, list[int]]:
        """Return this rank's parts and the whole batch's counts, unless any rank has to stop."""
        world = self.learner.world
        with window.waiting_for_data():
            parts, failure = next_or_failure(loaded)
        if self.is_stopping:
            failure = StopAskedError()
        # One message tells every rank both.
        message = [0] * self.schedule.batch + [int(bool(self.signal or failure))]
        for order, batch in parts:
            message[order.offset : order.offset + len(batch.counts)] = batch.counts
        *counts, must_stop = world.add_up(message)
        if must_stop:
            if window:
                self._flush(window)
                self.write_row()
            agree_to_stop(world, self.signal, failure)
        return parts, counts

    def _step(self, parts: _Parts, counts: list[int], window: StepFigures) -> None:
        step, world = self.progress.step, self.learner.world
        seed_step(self.schedule.seed, step, world.rank, world.device)
        orders, batches = zip(*parts, strict=True)
        try:
            figures = self.learner.step(step, batches, counts, self.schedule.lr(step))
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            traceback.clear_frames(error.__traceback__)  # they hold the step's tensors
            raise self._out_of_memory(whose_memory(error)) from error
        self.progress.step += 1
        window.add(self.progress.step, orders, figures)

    def _out_of_memory(self, memory: str) -> NoMemoryError:
        """Save the weights, which are still those of the step before, and say how to go on."""
        self.learner.forget_gradients()
        schedule = self.schedule
        sentences = [f"{memory} ran out."]
        if self.folder and (steps := self._save_progress()):
            sentences.append(f"The run is saved after step {steps}.")
        parts = min(2 * schedule.accumulate, schedule.batch // self.learner.world.size)
        sentences.append(
            f"Add SOLVER.ACCUMULATE {parts}, which keeps the batch, and go on with --resume."
            if parts > schedule.accumulate
            else "Even one sample does not fit: lower the INPUT sizes, or freeze more layers."
        )
        if self.learner.has_graphs:
            sentences.append("SOLVER.CUDA_GRAPHS False also frees some.")
        return NoMemoryError(" ".join(sentences))

    def _flush(self, window: StepFigures) -> str:
        """Make the next row of the log, and return its status line."""
        learner = self.learner
        learner.report_graph_failures()
        row = window.flush(learner.gal) | learner.scaler.figures()
        row["lr"] = learner.optimizer.param_groups[0]["lr"]
        self.progress.row = dict(row)
        status = "loss {total_loss:.4g}  lr {lr:.2g}  {time:.3f} s/step".format(**row)
        skipped = row.get("amp/skipped_steps")
        return f"{status}  {skipped} steps skipped for overflow" if skipped else status

    def write_row(self) -> None:
        row, self.progress.row = self.progress.row, {}
        if row and self.folder:
            self.folder.log({"iteration": self.progress.step - 1, **row})
            for hook in self.hooks:
                hook.after_row(self, row)

    def _save_progress(self) -> int:
        if self.progress.step:
            self.save()
        return self.progress.step

    def check_weights(self) -> None:
        if not torch.stack([p.isfinite().all() for p in self.learner.model.parameters()]).all():
            raise diverged(f"the weights are not finite after step {self.progress.step}")

    def save(self, name: str | None = None) -> None:
        self.check_weights()
        if self.folder:
            self.progress.metrics_size = self.folder.metrics_size()
            training = self.learner.state_dict() | {"progress": asdict(self.progress)}
            weights = self.learner.evaluated.state_dict()
            content = Checkpoint(step=self.progress.step, model=weights, training=training)
            self.folder.save({**self.header, **self.learner.adapter.facts, **content}, name)
