"""Scoring the model that is being trained, and choosing its settings."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from gal_det.adapters.protocol import Evaluation, Feed, Tunable
from gal_det.engine.evaluation import predictions_of, scored
from gal_det.engine.evidence import Predictions, Verdict, verdict_on
from gal_det.engine.fallback import Fallback, fallen_back
from gal_det.engine.learner import Learner
from gal_det.engine.stopping import is_agreed


@dataclass
class Reviewer:
    """All ranks call its methods together. Predictions are on the main rank alone."""

    learner: Learner
    train: Feed
    workers: int
    signalled: Callable[[], int]
    save: Callable[[], object]  # is called before an error ends the run

    def _predicted(self, model: nn.Module, feed: Feed) -> list:
        adapter, world = self.learner.adapter, self.learner.world
        try:
            return predictions_of(
                adapter, model, feed, world, self.workers, signalled=self.signalled
            )
        except Exception as error:  # say, out of memory: the training must not be lost
            if not is_agreed(error):
                self.save()
            raise

    def predictions(self, feed: Feed, fallback: Fallback | None = None) -> Predictions:
        """Predict under the settings in use, and with a `fallback` from its weights too."""
        model = self.learner.evaluated
        trained = self._predicted(model, feed)
        if not fallback:
            return Predictions(trained)
        return Predictions(trained, self._predicted(fallen_back(model, fallback), feed))

    def adopt(self, verdict: Verdict | None) -> None:
        """Take the verdict's settings into use, or without one the usual ones."""
        if isinstance(adapter := self.learner.adapter, Tunable):
            settings = adapter.usual_settings(self.train) | (verdict["settings"] if verdict else {})
            adapter.take_settings(settings, verdict["evidence"] if verdict else "")

    def verdict(self, feed: Feed, predictions: Predictions, evidence: str) -> Verdict | None:
        """Choose from predictions that were made under the usual settings, and adopt the result.
        `evidence` describes the samples, with `{}` for their number."""
        adapter, world = self.learner.adapter, self.learner.world
        if not isinstance(adapter, Tunable):
            return None
        evidence = evidence.format(f"{len(feed.data):,}")
        verdict = verdict_on(adapter, feed, predictions, evidence) if world.is_main else None
        verdict = world.from_main(verdict)
        self.adopt(verdict)
        return verdict

    def evaluation(
        self,
        feed: Feed,
        predictions: Predictions,
        verdict: Verdict | None = None,
        pictures: Path | None = None,
    ) -> Evaluation:
        """Score the predictions. With a verdict, score them as the model is after it."""
        adapter, own = self.learner.adapter, predictions.trained
        if verdict and isinstance(adapter, Tunable):
            own = (predictions.at_start or []) if verdict["falls_back"] else own
            own = adapter.settled(own, verdict["settings"])
        return scored(adapter, feed, own, self.learner.world, pictures)
