"""Hooks that score the model, and choose its settings and its weights."""

import logging
from dataclasses import dataclass
from pathlib import Path

from detr.networks import load_tensors
from gal_det.adapters.protocol import Dataset
from gal_det.engine.evidence import Predictions
from gal_det.engine.fallback import (
    Fallback,
    changing_tensors,
    fallback_figures,
    falling_back_in_words,
)
from gal_det.engine.folder import BEST
from gal_det.engine.reviewing import Reviewer
from gal_det.engine.trainer import Hook, Trainer
from gal_det.evaluation.results import Evaluation

log = logging.getLogger(__name__)


def _add_to_row(trainer: Trainer, split: str, evaluation: Evaluation) -> None:
    figures = {**evaluation.results, "loss": evaluation.loss}
    trainer.progress.row |= {f"{split}/{key}": value for key, value in figures.items()}


def _announce(trainer: Trainer, split: str, remark: str = "") -> None:
    metric = trainer.learner.adapter.metric
    score = trainer.progress.row[f"{split}/{metric}"]
    shown = "n/a" if score is None else f"{score:.4g}"
    log.info("step %d  %s %s %s%s", trainer.progress.step, split, metric, shown, remark)


@dataclass
class BestCheckpointer(Hook):
    """Keeps the model with the best validation score. Without that split it keeps the final one,
    since the test split must not choose."""

    has_val: bool
    keeps_model: bool

    def rank(self, trainer: Trainer) -> None:
        progress, adapter = trainer.progress, trainer.learner.adapter
        score = progress.row[f"val/{adapter.metric}"]
        sign = 1 if adapter.higher_is_better else -1
        is_best = score is not None and (
            progress.best is None or sign * score > sign * progress.best
        )
        progress.stale = 0 if is_best else progress.stale + (score is not None)
        _announce(trainer, "val", " (best)" if is_best else "")
        if is_best:
            progress.best = score
            if self.keeps_model:
                trainer.save(BEST)

    def after_train(self, trainer: Trainer) -> None:
        if trainer.progress.step < trainer.schedule.max_iter:
            log.info("Stopping early: no new best in %d evaluations", trainer.progress.stale)
        elif self.has_val:
            self.rank(trainer)
        if self.keeps_model and not self.has_val:
            trainer.save(BEST)


@dataclass
class EvalHook(Hook):
    """Scores the validation split now and then, and chooses the model's settings on it. Without
    that split it scores the test split, only to draw the curves."""

    val: Dataset | None
    test: Dataset
    best: BestCheckpointer

    def _validate(self, trainer: Trainer, val: Dataset, is_last: bool) -> None:
        reviewer = Reviewer(trainer)
        predictions = reviewer.unsettled(val, with_start=is_last)
        reviewer.choose(val, predictions, "the {} validation images")
        _add_to_row(trainer, "val", reviewer.evaluation(val, reviewer.settled(predictions)))

    def before_train(self, trainer: Trainer) -> None:
        Reviewer(trainer).adopt(trainer.progress.verdict)

    def after_steps(self, trainer: Trainer) -> None:
        if not trainer.progress.evaluation_due:
            return
        if self.val:
            self._validate(trainer, self.val, is_last=False)
            trainer.progress.evaluation_due = False
            self.best.rank(trainer)
        else:
            reviewer = Reviewer(trainer)
            _add_to_row(
                trainer, "test", reviewer.evaluation(self.test, reviewer.predicted(self.test))
            )
            trainer.progress.evaluation_due = False
            _announce(trainer, "test")

    def after_train(self, trainer: Trainer) -> None:
        if self.val:
            self._validate(trainer, self.val, is_last=True)


class FallbackHook(Hook):
    """Goes back to the starting weights, if those were chosen over the trained ones."""

    def before_train(self, trainer: Trainer) -> None:
        if not trainer.progress.step:
            tensors = changing_tensors(trainer.learner.model, trainer.learner.apart_name)
            trainer.progress.fallback = Fallback(tensors=tensors)

    def after_train(self, trainer: Trainer) -> None:
        progress, learner = trainer.progress, trainer.learner
        if not (progress.fallback and progress.verdict):
            return
        progress.row |= fallback_figures(progress.verdict)
        if progress.verdict["falls_back"]:
            log.warning("%s", falling_back_in_words(progress.row, learner.adapter.metric))
            load_tensors(learner.evaluated, progress.fallback["tensors"], strict=False)
        else:
            progress.fallback = None


@dataclass
class FinalEvalHook(Hook):
    """Scores the model that is shipped. `pictures` is the folder for the files that show it."""

    test: Dataset
    pictures: Path | None
    evaluation: Evaluation | None = None

    def predictions(self, reviewer: Reviewer) -> list:
        return reviewer.predicted(self.test, is_final=True)

    def after_train(self, trainer: Trainer) -> None:
        reviewer = Reviewer(trainer)
        self.evaluation = reviewer.evaluation(self.test, self.predictions(reviewer), self.pictures)
        _add_to_row(trainer, "test", self.evaluation)
        trainer.progress.results = self.evaluation.results


@dataclass
class FoldEvalHook(FinalEvalHook):
    """Scores one fold. Nothing is chosen for it, since the final model chooses on all folds."""

    held_out: Predictions | None = None

    def predictions(self, reviewer: Reviewer) -> list:
        self.held_out = reviewer.unsettled(self.test, is_final=True)
        return self.held_out.trained


@dataclass
class FoldsChoiceHook(Hook):
    """Chooses the final model's settings on its folds' predictions."""

    samples: Dataset
    held_out: Predictions

    def after_train(self, trainer: Trainer) -> None:
        evidence = "the folds' predictions of all {} images"
        Reviewer(trainer).choose(self.samples, self.held_out, evidence)


@dataclass(kw_only=True)
class FoldsEvalHook(FinalEvalHook):
    """Scores the folds' predictions, since the final model has trained on all samples."""

    held_out: Predictions

    def predictions(self, reviewer: Reviewer) -> list:
        return reviewer.settled(self.held_out)
