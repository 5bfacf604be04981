"""A run's schedule, and where the run stands in it."""

from dataclasses import dataclass, field, replace

from gal_det.adapters.protocol import Dataset
from gal_det.engine.evidence import Verdict
from gal_det.engine.fallback import Fallback
from gal_det.engine.sampling import Sampler
from gal_det.engine.solver import LRSchedule
from gal_det.evaluation.results import Scores


@dataclass(frozen=True)
class TrainSchedule:
    """Periods are in steps; 0 is never."""

    lr: LRSchedule
    batch: int
    seed: int
    accumulate: int = 1
    workers: int = 0
    log_period: int = 20
    eval_period: int = 0
    checkpoint_period: int = 0
    patience: int = 0
    repeats: int = 1
    cache_steps: int = 0  # for which one lot of cached views serves

    @property
    def max_iter(self) -> int:
        return self.lr.end

    def sampler(self, dataset: Dataset) -> Sampler:
        samples = len(dataset.data)
        groups = dataset.groups
        return Sampler(samples, self.batch, self.seed, groups, self.repeats, self.cache_steps)


@dataclass
class Progress:
    """With the learner's state, it is all that resuming needs. The hooks keep their state here."""

    step: int = 0  # steps done
    row: Scores = field(default_factory=dict)  # for metrics.json, not yet written
    metrics_size: int = 0
    results: Scores | None = None  # once finished
    evaluation_due: bool = False
    best: float | None = None
    stale: int = 0  # evaluations since the best
    errors: list[float] = field(default_factory=list)  # on the samples that are drawn by them
    probed_at: int = 0  # the step after which those were measured
    fallback: Fallback | None = None  # until the trained weights have won against it
    verdict: Verdict | None = None  # the latest
    held_out_scores: dict[int, float] = field(default_factory=dict)  # by step
    decay: tuple[int, int] | None = None  # its first step and its end, if the run ends early

    def shortened(self, planned: TrainSchedule) -> TrainSchedule:
        return replace(planned, lr=replace(planned.lr, decay=self.decay)) if self.decay else planned

    def is_over(self, planned: TrainSchedule) -> bool:
        return self.step >= self.shortened(planned).max_iter or 0 < planned.patience <= self.stale
