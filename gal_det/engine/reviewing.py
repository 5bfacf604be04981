"""Scoring the model that is being trained, and choosing its settings."""

from pathlib import Path

from gal_det.adapters.protocol import Dataset, Tunable
from gal_det.engine.evaluator import predictions_of, scored
from gal_det.engine.evidence import Predictions, Verdict, verdict_on
from gal_det.engine.fallback import Fallback, fallen_back
from gal_det.engine.stopping import is_agreed
from gal_det.engine.trainer import Trainer
from gal_det.evaluation.results import Evaluation


class Reviewer:
    """All ranks call its methods together. Predictions are on the main rank alone."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._adapter, self._world = trainer.learner.adapter, trainer.learner.world

    def predicted(
        self, dataset: Dataset, is_final: bool = False, start: Fallback | None = None
    ) -> list:
        """Predict under the settings in use: with the trained weights, or those of the `start`."""
        trainer = self._trainer
        trainer.check_weights()
        model = (
            fallen_back(trainer.learner.evaluated, start) if start else trainer.learner.evaluated
        )
        try:
            return predictions_of(
                self._adapter,
                model,
                dataset,
                self._world,
                trainer.schedule.workers,
                signalled=lambda: trainer.signal,
                is_final=is_final,
            )
        except Exception as error:  # say, out of memory: the training must not be lost
            if not is_agreed(error):
                trainer.save()
            raise

    def unsettled(
        self, dataset: Dataset, with_start: bool = True, is_final: bool = False
    ) -> Predictions:
        """Return the predictions on which the settings are chosen, and whether to fall back."""
        self.adopt(None)
        start = self._trainer.progress.fallback if with_start else None
        trained = self.predicted(dataset, is_final)
        return Predictions(trained, self.predicted(dataset, is_final, start) if start else None)

    def adopt(self, verdict: Verdict | None) -> None:
        """Take the verdict's settings into use, or without one the usual ones."""
        if isinstance(self._adapter, Tunable):
            settings = self._adapter.tuner.usual_settings(self._trainer.train)
            settings |= verdict["settings"] if verdict else {}
            self._adapter.take_settings(settings, verdict["evidence"] if verdict else "")

    def choose(self, dataset: Dataset, predictions: Predictions, evidence: str) -> None:
        """Choose from `unsettled` predictions, and adopt the result. `evidence` describes the
        samples, with `{}` for their number."""
        adapter = self._adapter
        if not isinstance(adapter, Tunable):
            return
        verdict = None
        if self._world.is_main:
            evidence = evidence.format(f"{len(dataset.data):,}")
            verdict = verdict_on(adapter, adapter.tuner, dataset, predictions, evidence)
        self._trainer.progress.verdict = self._world.from_main(verdict)
        self.adopt(self._trainer.progress.verdict)

    def settled(self, predictions: Predictions) -> list:
        """Return `unsettled` predictions as they are after the latest choice."""
        verdict = self._trainer.progress.verdict
        if not (verdict and isinstance(self._adapter, Tunable)):
            return predictions.trained
        own = (predictions.at_start or []) if verdict["falls_back"] else predictions.trained
        return self._adapter.tuner.settled(own, verdict["settings"])

    def evaluation(
        self, dataset: Dataset, predictions: list, pictures: Path | None = None
    ) -> Evaluation:
        return scored(self._adapter, dataset, predictions, self._world, pictures)
