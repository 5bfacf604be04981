"""Hooks that decide how often each training sample is drawn."""

from dataclasses import dataclass

import numpy as np

from gal_det.adapters.protocol import Tunable, Weighting
from gal_det.engine.evaluator import predictions_of
from gal_det.engine.reviewing import Reviewer
from gal_det.engine.trainer import Hook, Trainer

_SET_ASIDE_FOR = 0.7  # of a run's steps
_PROBED_AFTER = (0.15, 0.5)  # shares of a run


@dataclass
class SetAsideHook(Hook):
    """Keeps some samples out of training until the model's settings have been chosen on them. They
    are then drawn more often, to make up for that."""

    adapter: Tunable
    is_aside: np.ndarray

    def stops(self, trainer: Trainer) -> list[int]:
        check = max(int(_SET_ASIDE_FOR * trainer.schedule.max_iter), 1)
        return [] if trainer.progress.verdict else [check]

    def _is_waiting(self, trainer: Trainer, step: int) -> bool:
        return any(step < stop for stop in self.stops(trainer))

    def sample_weights(self, trainer: Trainer, step: int) -> np.ndarray:
        weight = 0.0 if self._is_waiting(trainer, step) else 1 / (1 - _SET_ASIDE_FOR)
        return np.where(self.is_aside, weight, 1.0)

    def before_steps(self, trainer: Trainer) -> None:
        progress = trainer.progress
        if progress.verdict or self._is_waiting(trainer, progress.step):
            return
        dataset = self.adapter.subset(trainer.train, np.flatnonzero(self.is_aside))
        reviewer = Reviewer(trainer)
        evidence = f"{{}} training images that were set aside until step {progress.step:,}"
        reviewer.choose(dataset, reviewer.unsettled(dataset), evidence)

    after_train = before_steps


@dataclass
class HardExampleHook(Hook):
    """Draws samples by the adapter's weights. Those may follow the model's errors on some samples,
    which are measured twice in a run (hard negative mining)."""

    adapter: Weighting

    def stops(self, trainer: Trainer) -> list[int]:
        shares = _PROBED_AFTER if len(self.adapter.probed(trainer.train)) else ()
        return [round(share * trainer.schedule.max_iter) for share in shares]

    def sample_weights(self, trainer: Trainer, step: int) -> np.ndarray | None:
        return self.adapter.sample_weights(trainer.train, trainer.progress.errors)

    def before_steps(self, trainer: Trainer) -> None:
        progress, learner = trainer.progress, trainer.learner
        if progress.step not in self.stops(trainer) or progress.step == progress.probed_at:
            return
        dataset = self.adapter.subset(trainer.train, self.adapter.probed(trainer.train))
        workers = trainer.schedule.workers
        tried = predictions_of(learner.adapter, learner.evaluated, dataset, learner.world, workers)
        progress.errors = learner.world.from_main(self.adapter.errors(tried))
        progress.probed_at = progress.step
