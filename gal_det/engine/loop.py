"""The training loop."""

import logging
import traceback
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import torch

from detr.networks import load_tensors
from gal_det.adapters.bank import Bank
from gal_det.adapters.protocol import Batch, Emphasising, Evaluation, Feed, Scores, Tunable
from gal_det.engine import console
from gal_det.engine.curves import draw_curves
from gal_det.engine.eta import Filling
from gal_det.engine.evaluation import predictions_of
from gal_det.engine.events import Callback, Kind, StopAskedError, tell
from gal_det.engine.evidence import Predictions, Verdict, check_step, with_set_aside
from gal_det.engine.fallback import (
    Fallback,
    changing_tensors,
    fallback_figures,
    falling_back_in_words,
)
from gal_det.engine.folder import BEST, FINAL, RunFolder
from gal_det.engine.hardware import seed_step
from gal_det.engine.learner import Learner
from gal_det.engine.reviewing import Reviewer
from gal_det.engine.sampling import Order, Sampler, load
from gal_det.engine.signals import on_stop_signal
from gal_det.engine.solver import Schedule
from gal_det.engine.step_figures import StepFigures, diverged
from gal_det.engine.stopping import agree_to_stop, next_or_failure, saving_on_stop
from gal_det.engine.threads import giving_way
from gal_det.engine.workers import worker_count
from gal_det.files import write_json
from gal_det.memory import NoMemoryError, is_out_of_memory, whose_memory
from gal_det.weights.checkpoints import Checkpoint

log = logging.getLogger(__name__)

_PROBED_AFTER = (0.15, 0.5)  # shares of a run, at which the model's errors decide what is drawn

_Parts = list[tuple[Order, Batch]]  # of one step


@dataclass(frozen=True)
class Timetable:
    """Periods are in steps; 0 is never."""

    schedule: Schedule
    batch: int
    seed: int
    accumulate: int = 1
    workers: int = 0
    log_period: int = 20
    eval_period: int = 0
    checkpoint_period: int = 0
    patience: int = 0
    repeats: int = 1
    gives_way: bool = True  # on a CPU, the threads may follow the load, which changes the rounding
    draws: bool = True  # the curves, and the files that show the final model's predictions
    keeps_model: bool = True  # else checkpoints serve only to resume, and go at the end
    bank_steps: int = 0  # for which one bank of views serves
    falls_back: bool = False  # to the starting weights, if they score higher than the final ones

    def sampler(self, feed: Feed) -> Sampler:
        samples = len(feed.data)
        return Sampler(samples, self.batch, self.seed, feed.groups, self.repeats, self.bank_steps)


@dataclass
class Progress:
    """Where a run stands. With the learner's state, it is all that resuming needs."""

    step: int = 0  # steps done
    best: float | None = None
    stale: int = 0  # evaluations since the best
    evaluation_due: bool = False
    row: Scores = field(default_factory=dict)  # for metrics.json, not yet written
    metrics_size: int = 0
    results: Scores | None = None  # once finished
    errors: list[float] = field(default_factory=list)  # on the samples that are drawn by them
    probed_at: int = 0  # the step after which those were measured
    fallback: Fallback | None = None  # until the trained weights have won against it
    verdict: Verdict | None = None  # the latest

    def is_over(self, steps: int, patience: int) -> bool:
        return self.step >= steps or 0 < patience <= self.stale


def restored(learner: Learner, checkpoint: Checkpoint) -> Progress:
    """Give the learner the checkpoint's state, and return where that run stood."""
    learner.load_state_dict(checkpoint["training"], checkpoint["model"])
    return Progress(**checkpoint["training"]["progress"])


@dataclass
class Trainer:
    """`folder` is None on all ranks but the main one. `header` goes into every checkpoint."""

    learner: Learner
    timetable: Timetable
    train: Feed
    val: Feed | None
    test: Feed
    folder: RunFolder | None
    header: Checkpoint
    progress: Progress = field(default_factory=Progress)
    _signal: int = 0
    tested: Evaluation | None = field(default=None, init=False)  # the final model, once it is
    tested_predictions: Predictions | None = field(default=None, init=False)  # likewise
    # The folds' predictions on `test`, which stand in because this model trains on those samples.
    folds: Predictions | None = None
    is_fold: bool = False  # nothing is chosen for it, since the final model chooses on all folds
    callbacks: Sequence[Callback] = ()
    _is_stopping: bool = field(default=False, init=False)  # as a callback asked

    def __post_init__(self) -> None:
        workers = self.timetable.workers
        self._reviewer = Reviewer(
            self.learner, self.train, workers, lambda: self._signal, self._save
        )

    def run(self) -> Scores:
        """Train to the end, and give the final model's test results."""
        if self.folder:
            self.folder.rewind(self.progress.metrics_size)
        with (
            on_stop_signal(lambda number: setattr(self, "_signal", number)),
            saving_on_stop(self.learner.world, self._save_progress),
        ):
            self._keep_start()
            self._reviewer.adopt(self.progress.verdict)
            self._review()
            while not self._is_over():
                self._train(self._next_stretch())
            return self._finish()

    def _keep_start(self) -> None:
        if self.timetable.falls_back and not self.progress.step:
            tensors = changing_tensors(self.learner.model, self.learner.apart_name)
            self.progress.fallback = Fallback(tensors=tensors)

    def _fall_back_if_due(self) -> None:
        progress, learner = self.progress, self.learner
        if not (progress.fallback and progress.verdict):
            return
        progress.row |= fallback_figures(progress.verdict)
        if progress.verdict["falls_back"]:
            log.warning("%s", falling_back_in_words(progress.row, learner.adapter.metric))
            load_tensors(learner.evaluated, progress.fallback["tensors"], strict=False)
        else:
            progress.fallback = None

    def _is_setting_aside(self) -> bool:
        adapter = self.learner.adapter
        return isinstance(adapter, Tunable) and bool(adapter.is_set_aside(self.train).any())

    def _check_on_set_aside(self) -> int:
        """Choose on the samples that were set aside, if that is due. Return the step up to which
        samples are then drawn alike."""
        progress, adapter = self.progress, self.learner.adapter
        end = self.timetable.schedule.steps
        if progress.verdict or not (isinstance(adapter, Tunable) and self._is_setting_aside()):
            return end
        if progress.step < check_step(end):
            return check_step(end)
        feed = adapter.set_aside_feed(self.train)
        evidence = f"{{}} training images that were set aside until step {progress.step:,}"
        progress.verdict = self._reviewer.verdict(feed, self._unsettled(feed), evidence)
        return end

    def _save_progress(self) -> int:
        if self.progress.step:
            self._save()
        return self.progress.step

    def _is_over(self) -> bool:
        return self.progress.is_over(self.timetable.schedule.steps, self.timetable.patience)

    def _orders(self, steps: range) -> Iterator[list[Order]]:
        """Give this rank's orders for each of the steps."""
        world, passes = self.learner.world, self.timetable.accumulate
        mine = range(world.rank * passes, (world.rank + 1) * passes)
        sampler = self.timetable.sampler(self.train)
        adapter = self.learner.adapter
        turns = None
        if isinstance(adapter, Emphasising):
            turns = adapter.turns(self.train, self.progress.errors)
        stretches = [(steps, turns)]
        if isinstance(adapter, Tunable) and self._is_setting_aside():
            is_aside = adapter.is_set_aside(self.train)
            check = 0 if self.progress.verdict else check_step(self.timetable.schedule.steps)
            before = max(check - steps.start, 0)
            stretches = [
                (steps[:before], with_set_aside(turns, is_aside, is_checked=False)),
                (steps[before:], with_set_aside(turns, is_aside, is_checked=True)),
            ]
        for own_steps, own_turns in stretches:
            yield from replace(sampler, turns=own_turns).orders(
                own_steps, world.size * passes, mine
            )

    def _next_stretch(self) -> range:
        """Return the steps that draw their samples alike. First make the measurements that decide
        the draw, if those are due."""
        progress, adapter, world = self.progress, self.learner.adapter, self.learner.world
        end = self._check_on_set_aside()
        if not (isinstance(adapter, Emphasising) and (feed := adapter.probing_feed(self.train))):
            return range(progress.step, end)
        probes = [round(share * self.timetable.schedule.steps) for share in _PROBED_AFTER]
        if progress.step in probes and progress.step != progress.probed_at:
            model, workers = self.learner.evaluated, self.timetable.workers
            tried = predictions_of(self.learner.adapter, model, feed, world, workers)
            progress.errors = world.from_main(adapter.errors(tried))
            progress.probed_at = progress.step
        return range(progress.step, min([end, *(step for step in probes if step > progress.step)]))

    def _is_time(self, period: int) -> bool:
        return period > 0 and self.progress.step % period == 0

    def _train(self, steps: range) -> None:
        timetable, progress, world = self.timetable, self.progress, self.learner.world
        total = timetable.schedule.steps
        periods = timetable.log_period, timetable.eval_period, timetable.checkpoint_period
        window = StepFigures(self.train, world)
        filling = None
        if isinstance(self.train, Bank) and timetable.bank_steps:
            filling = Filling(self.train, total, self._orders)
        workers = worker_count(timetable.workers, world)
        with (
            console.progress(steps.start, total, bool(self.folder), filling) as meter,
            closing(load(self.train, self._orders(steps), workers, world.device)) as loaded,
            giving_way(timetable.gives_way and world.is_one_cpu_process) as give_way,
        ):
            while progress.step in steps and not self._is_over():
                give_way()
                self._step(*self._next_batch(loaded, window), window)
                progress.evaluation_due = (
                    self._is_time(timetable.eval_period) and not self._is_over()
                )
                is_last = self._is_over() or progress.step == steps.stop
                if not (is_last or any(map(self._is_time, periods))):
                    meter(progress.step, None)
                    continue
                meter(progress.step, self._flush(window))
                with meter.paused():
                    self._review()
                    if self._is_time(timetable.checkpoint_period) and not self._is_over():
                        self._save()
                window.restart_clock()

    def _next_batch(
        self, loaded: Iterator[_Parts], window: StepFigures
    ) -> tuple[_Parts, list[int]]:
        """Return this rank's parts and the whole batch's counts, unless any rank has to stop."""
        world = self.learner.world
        with window.waiting_for_data():
            parts, failure = next_or_failure(loaded)
        if self._is_stopping:
            failure = StopAskedError()
        # One message tells every rank both.
        message = [0] * self.timetable.batch + [int(bool(self._signal or failure))]
        for order, batch in parts:
            message[order.offset : order.offset + len(batch.counts)] = batch.counts
        *counts, must_stop = world.add_up(message)
        if must_stop:
            if window:
                self._flush(window)
                self._write_row()
            agree_to_stop(world, self._signal, failure)
        return parts, counts

    def _step(self, parts: _Parts, counts: list[int], window: StepFigures) -> None:
        step, world = self.progress.step, self.learner.world
        seed_step(self.timetable.seed, step, world.rank, world.device)
        orders, batches = zip(*parts, strict=True)
        try:
            figures = self.learner.step(step, batches, counts, self.timetable.schedule(step))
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
        timetable = self.timetable
        sentences = [f"{memory} ran out."]
        if self.folder and (steps := self._save_progress()):
            sentences.append(f"The run is saved after step {steps}.")
        parts = min(2 * timetable.accumulate, timetable.batch // self.learner.world.size)
        sentences.append(
            f"Add SOLVER.ACCUMULATE {parts}, which keeps the batch, and go on with --resume."
            if parts > timetable.accumulate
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

    def _review(self) -> None:
        """Evaluate if that is due, and log. The last row waits for the final results."""
        if self.progress.evaluation_due and self.val:
            self._rank(self._validated(self.val, is_last=False))
        elif self.progress.evaluation_due:
            self._announce("test", self._logged("test", self._scored(self.test)))
        self.progress.evaluation_due = False
        if not self._is_over():
            self._write_row()

    def _logged(self, split: str, evaluation: Evaluation) -> Evaluation:
        figures = {**evaluation.results, "loss": evaluation.loss}
        self.progress.row |= {f"{split}/{key}": value for key, value in figures.items()}
        return evaluation

    def _announce(self, split: str, evaluation: Evaluation, remark: str = "") -> None:
        metric = self.learner.adapter.metric
        shown = "n/a" if (score := evaluation.results[metric]) is None else f"{score:.4g}"
        log.info("step %d  %s %s %s%s", self.progress.step, split, metric, shown, remark)

    def _unsettled(self, feed: Feed, with_start: bool = True) -> Predictions:
        """Return the predictions on which the settings are chosen, and whether to fall back."""
        self._check_weights()
        self._reviewer.adopt(None)
        return self._reviewer.predictions(feed, self.progress.fallback if with_start else None)

    def _scored(self, feed: Feed, pictures: Path | None = None) -> Evaluation:
        self._check_weights()
        return self._reviewer.evaluation(feed, self._reviewer.predictions(feed), None, pictures)

    def _validated(self, val: Feed, is_last: bool) -> Evaluation:
        """Choose for this step's model on the validation split, and return its score there."""
        predictions = self._unsettled(val, with_start=is_last)
        verdict = self._reviewer.verdict(val, predictions, "the {} validation images")
        self.progress.verdict = verdict
        return self._logged("val", self._reviewer.evaluation(val, predictions, verdict))

    def _rank(self, on_val: Evaluation) -> None:
        """Keep the model if it is the best so far."""
        progress, adapter = self.progress, self.learner.adapter
        score, sign = on_val.results[adapter.metric], 1 if adapter.higher_is_better else -1
        better = score is not None and (
            progress.best is None or sign * score > sign * progress.best
        )
        progress.evaluation_due = False
        progress.stale = 0 if better else progress.stale + (score is not None)
        self._announce("val", on_val, " (best)" if better else "")
        if better:
            progress.best = score
            if self.timetable.keeps_model:
                self._save(BEST)

    def _final_test(self) -> Evaluation:
        """Make the last choices, and score the model that is shipped."""
        progress, reviewer = self.progress, self._reviewer
        pictures = self.folder.path if self.folder and self.timetable.draws else None
        if self.is_fold:
            self.tested_predictions = self._unsettled(self.test)
            return reviewer.evaluation(self.test, self.tested_predictions, None, pictures)
        if self.folds:
            evidence = "the folds' predictions of all {} images"
            progress.verdict = reviewer.verdict(self.test, self.folds, evidence)
        self._fall_back_if_due()
        if self.folds:
            return reviewer.evaluation(self.test, self.folds, progress.verdict, pictures)
        return self._scored(self.test, pictures)

    def _finish(self) -> Scores:
        progress = self.progress
        early = progress.step < self.timetable.schedule.steps
        if early:
            log.info("Stopping early: no new best in %d evaluations", progress.stale)
        self._check_on_set_aside()
        val = self._validated(self.val, is_last=True) if self.val else None
        self.tested = test = self._logged("test", self._final_test())
        if val and not early:
            self._rank(val)
        elif not val and self.timetable.keeps_model:
            self._save(BEST)  # the test split must not choose another
        self._write_row()
        progress.results = test.results
        if self.folder:
            if self.timetable.draws:
                draw_curves(self.folder.path, self.learner.adapter.metric)
            write_json(self.folder.path / "results.json", test.results)
        if self.timetable.keeps_model:
            self._save(FINAL)  # last, since it is what marks the run as finished
        elif self.folder:
            self.folder.remove_checkpoints()
        log.info("Test results after %d steps:\n\n%s\n", progress.step, test.text)
        facts = self.learner.adapter.facts
        if "threshold" in facts and not self.is_fold:
            how = f"chosen on {facts['chosen_on']}" if facts["chosen_on"] else "the usual one"
            log.info("The threshold for predicting is %.3g, %s", facts["threshold"], how)
        self._tell("end", {f"test/{key}": value for key, value in test.results.items()})
        return test.results

    def _write_row(self) -> None:
        row, self.progress.row = self.progress.row, {}
        if row and self.folder:
            self.folder.log({"iteration": self.progress.step - 1, **row})
            self._tell(
                "evaluation" if any(k.startswith(("val/", "test/")) for k in row) else "log", row
            )

    def _tell(self, kind: Kind, row: Scores) -> None:
        if self.folder:
            self._is_stopping |= tell(self.callbacks, kind, self.progress.step, row)

    def _check_weights(self) -> None:
        if not torch.stack([p.isfinite().all() for p in self.learner.model.parameters()]).all():
            raise diverged(f"the weights are not finite after step {self.progress.step}")

    def _save(self, name: str | None = None) -> None:
        self._check_weights()
        if self.folder:
            self.progress.metrics_size = self.folder.metrics_size()
            training = self.learner.state_dict() | {"progress": asdict(self.progress)}
            weights = self.learner.evaluated.state_dict()
            content = Checkpoint(step=self.progress.step, model=weights, training=training)
            self.folder.save({**self.header, **self.learner.adapter.facts, **content}, name)
