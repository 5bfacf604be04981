"""The hook that ends a run early, once its held-out score has levelled off."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gal_det.adapters.protocol import Adapter, Dataset, Tunable
from gal_det.engine.reviewing import Reviewer
from gal_det.engine.trainer import Hook, Trainer

log = logging.getLogger(__name__)

_CHECKED_AFTER = tuple(2 ** (half / 2) / 8 for half in range(5))  # shares of the run, up to a half
_FITTED_CHECKS = 3  # they span a doubling of the steps
_DECAY_SHARE = 0.3  # of the steps before it
_WORTHWHILE_GAIN = 0.6  # points
_LEAST_SCORE = 20.0  # below it, a level curve may be one that has not begun to rise


def gain_ahead(steps: Sequence[int], scores: Sequence[float], start: int, end: int) -> float:
    """Return the points that the steps from `start` to `end` should add to these scores, if the
    rest of the error falls with the root of the steps."""
    slope = np.polyfit(np.power(steps, -0.5), scores, 1)[0]
    return float(slope * (end**-0.5 - start**-0.5))


@dataclass
class EarlyDecayHook(Hook):
    """Scores the `held_out` samples a few times. If the rest of the run would add little, the
    learning rate falls to 0 at once. No clock has a say, so ranks and resumed runs agree."""

    held_out: Dataset
    first_check: ClassVar = 100  # steps; before those, a score says little

    def _checks(self, trainer: Trainer) -> list[int]:
        steps = (round(share * trainer.planned.max_iter) for share in _CHECKED_AFTER)
        return [step for step in steps if step >= self.first_check]

    def stops(self, trainer: Trainer) -> list[int]:
        return [] if trainer.progress.decay else self._checks(trainer)

    def before_steps(self, trainer: Trainer) -> None:
        progress, metric = trainer.progress, trainer.learner.adapter.metric
        if progress.step not in self.stops(trainer) or progress.step in progress.held_out_scores:
            return
        reviewer = Reviewer(trainer)
        evaluation = reviewer.evaluation(self.held_out, reviewer.predicted(self.held_out))
        progress.held_out_scores[progress.step] = score = evaluation.results[metric] or 0.0
        log.info("step %d  held-out %s %.4g", progress.step, metric, score)
        steps, scores = zip(*[*progress.held_out_scores.items()][-_FITTED_CHECKS:], strict=True)
        if len(scores) < _FITTED_CHECKS or score < _LEAST_SCORE:
            return
        end = progress.step + round(_DECAY_SHARE * progress.step)
        if gain_ahead(steps, scores, end, trainer.planned.max_iter) < _WORTHWHILE_GAIN:
            progress.decay = progress.step, end
            log.info(
                "The score has levelled off, so the run ends after %d of its %d steps.",
                *(end, trainer.planned.max_iter),
            )


def early_decay_hooks(adapter: Adapter, train: Dataset, val: Dataset | None) -> list[Hook]:
    """Return the hook, if enough samples are held out for its scores to be steady."""
    assert isinstance(adapter, Tunable)
    is_held_out = np.ones(len(val.data), bool) if val else adapter.tuner.is_set_aside(train)
    rows = adapter.tuner.steady_sample(val or train, np.flatnonzero(is_held_out))
    return [EarlyDecayHook(adapter.subset(val or train, rows))] if len(rows) else []
