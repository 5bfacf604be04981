"""Hooks that write a run's metrics, results and checkpoints, and tell the user's callbacks."""

from collections.abc import Sequence
from dataclasses import dataclass

from gal_det.engine.curves import draw_curves
from gal_det.engine.events import Callback, Kind, tell
from gal_det.engine.folder import FINAL
from gal_det.engine.trainer import Hook, Trainer
from gal_det.evaluation.results import Scores
from gal_det.files import write_json


class PeriodicWriter(Hook):
    """Writes `metrics.json`. The last row waits for the final results."""

    def after_steps(self, trainer: Trainer) -> None:
        if not trainer.is_over:
            trainer.write_row()

    def after_train(self, trainer: Trainer) -> None:
        trainer.write_row()


class PeriodicCheckpointer(Hook):
    def after_steps(self, trainer: Trainer) -> None:
        if trainer.is_time(trainer.schedule.checkpoint_period) and not trainer.is_over:
            trainer.save()


@dataclass
class FinalWriter(Hook):
    """Without `keeps_model`, checkpoints serve only to resume, and are removed at the end."""

    draws: bool
    keeps_model: bool
    keeps_state: bool = True  # without it, only the final weights stay

    def after_train(self, trainer: Trainer) -> None:
        folder = trainer.folder
        if folder and self.draws:
            draw_curves(folder.path, trainer.learner.adapter.metric)
        if folder:
            write_json(folder.path / "results.json", trainer.progress.results)
        if self.keeps_model:
            trainer.save(FINAL)  # last, since it is what marks the run as finished
            if folder and not self.keeps_state:
                folder.keep_final_weights()
        elif folder:
            folder.remove_checkpoints()


@dataclass
class CallbackHook(Hook):
    callbacks: Sequence[Callback]

    def _tell(self, trainer: Trainer, kind: Kind, row: Scores) -> None:
        if trainer.folder and tell(self.callbacks, kind, trainer.progress.step, row):
            trainer.is_stopping = True

    def after_row(self, trainer: Trainer, row: Scores) -> None:
        has_scores = any(key.startswith(("val/", "test/")) for key in row)
        self._tell(trainer, "evaluation" if has_scores else "log", row)

    def after_train(self, trainer: Trainer) -> None:
        results = trainer.progress.results or {}
        self._tell(trainer, "end", {f"test/{key}": value for key, value in results.items()})
