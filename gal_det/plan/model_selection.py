"""`PLAN.START auto`: trying the starts that suit the data, and taking the best."""

import logging
import math
import time
from typing import NamedTuple

from gal_det.config.layers import Layer, layered
from gal_det.memory import NoMemoryError
from gal_det.plan.candidates import Candidate, network_of, obtain
from gal_det.plan.context import PlanContext
from gal_det.plan.latency_budget import too_slow
from gal_det.plan.trials import LookAlikeError, OverdueError, tried
from gal_det.recipes.choices import Trial
from gal_det.recipes.starts import QUICK, STARTS
from gal_det.recipes.starts.imagenet import LITE0

log = logging.getLogger(__name__)

_TRIAL_SHARE = 1 / 6  # of the time that the user gave; the usual trials take less of a usual run


class _Result(NamedTuple):
    candidate: Candidate
    figure: float
    trial: Trial
    text: str


class _Contest:
    """With `--minutes`, trials get a share of the time: as reckoned, and also by the clock."""

    def __init__(self, context: PlanContext) -> None:
        self._context = context
        self._reckoned_ms = 0.0
        seconds = 60 * context.cfg.PLAN.MINUTES or math.inf
        self._deadline = time.perf_counter() + _TRIAL_SHARE * seconds
        self.results: list[_Result] = []

    def enter(self, name: str, candidate: Candidate, trial: Trial) -> _Result:
        """Try the candidate. It raises `OverdueError` if there is no time for that."""
        context, machine = self._context, self._context.machine
        choices = context.plan(candidate.network)
        self._reckoned_ms += trial.work(choices.work)
        allowed_ms = _TRIAL_SHARE * choices.situation.milliseconds or math.inf
        is_too_long = not machine.has_gpu and self._reckoned_ms > allowed_ms
        if is_too_long or time.perf_counter() > self._deadline:
            raise OverdueError
        log.info("Trying the start %s on a part of the training split", name)
        metric, figure = tried(
            layered(context.cfg, Layer.PLAN, choices.as_keys()),
            trial,
            context.train,
            candidate.weights,
            machine.world.device,
            machine.ranks,
            self._deadline,
        )
        after = f"after {trial.steps} steps" if trial.steps else "untrained"
        text = f"{name} gets {metric} {figure:.1f} {after}, at {choices.cost:.0f} ms an image"
        log.info("%s", text)
        self.results.append(_Result(candidate, figure, trial, text))
        return self.results[-1]

    def give_way_to(self, name: str, trial: Trial) -> None:
        tried = "".join(f"{result.text}, which is too little; " for result in self.results)
        self._context.note("start", f"{tried}{name} {trial.merit}")

    def winner(self) -> Candidate:
        if not self.results:
            return Candidate()
        best = max(self.results, key=lambda result: result.figure + result.trial.lead).candidate
        assert best.network
        figures = "; ".join(result.text for result in self.results)
        self._context.note(
            "start", f"{best.network.start}, as in a trial within the training split {figures}"
        )
        return best


def _can_be_had(name: str, has_gpu: bool) -> bool:
    return obtain(name, has_gpu, may_download=False, on_missing=lambda _: None) is not None


def _is_in_time(context: PlanContext, name: str) -> bool:
    start = STARTS[name]
    offer = start.weights[0]
    network = network_of(offer.network, offer.source, is_detector=start.is_detector)
    if reason := too_slow(context, network):
        context.note("untried", f"{name}, {reason}")
    return not reason


def best_start(context: PlanContext) -> Candidate:
    machine = context.machine
    usual = Candidate(network_of(LITE0))
    trials = context.plan(usual.network).trials
    if not trials:  # the plan does without weights
        return usual
    waiting = [QUICK.name] if machine.is_hurried else list(trials)
    if context.cfg.PLAN.MAX_MS:
        waiting = [name for name in waiting if name == QUICK.name or _is_in_time(context, name)]
    contest = _Contest(context)
    while waiting:
        name = waiting.pop(0)
        candidate = obtain(name, machine.has_gpu, machine.may_work, context.note_missing)
        if not candidate:
            continue
        rivals = [other for other in waiting if _can_be_had(other, machine.has_gpu)]
        if not (rivals or contest.results):
            return candidate
        if not trials[name].scored:
            contest.give_way_to(name, trials[name])
            return candidate
        if not machine.may_work:
            text = f"training will try {name}, and may take {' or '.join(rivals)} instead"
            context.note("start", text)
            return candidate
        try:
            if contest.enter(name, candidate, trials[name]).figure >= trials[name].enough:
                break
        except NoMemoryError:
            context.note("untried", f"{name}, as it does not fit into the memory")
        except LookAlikeError as error:
            context.note("untried", f"{name}, to which some of the classes look the same: {error}")
        except OverdueError:
            context.note("untried", f"{name}, as --minutes leaves no time for it")
            if QUICK.name in rivals:
                continue
            if name == QUICK.name or not contest.results:  # the quick model suits a short run
                return candidate
            break
    return contest.winner()
