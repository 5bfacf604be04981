"""A plan as it is put together, and what all plans share."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from gal_det.config.values import Value, Values
from gal_det.data.fingerprint import BoxFingerprint, LabelFingerprint
from gal_det.data.images.twins import Twins, classes_in
from gal_det.errors import some

# Whoever gives one of these means the config's own model, and not one that the plan picks.
IMAGE_SHAPE_KEYS = {
    *(f"MODEL.BACKBONE.{k}" for k in ("NAME", "LEVELS", "SKIP_LEVELS", "DILATION")),
    *(f"MODEL.BACKBONE.{k}" for k in ("WIDTHS", "DEPTH")),
    *(f"MODEL.DETR.{k}" for k in ("HIDDEN_DIM", "NHEADS", "DIM_FEEDFORWARD", "PROPOSALS")),
    *(f"MODEL.DETR.{k}" for k in ("ENC_LAYERS", "DEC_LAYERS", "CLASS_LOSS")),
    *(f"MODEL.CLASSIFIER.{k}" for k in ("NAME", "WIDTHS", "DROPOUT", "DROP_PATH")),
}
_USUAL_RUN_MS = 900_000  # of one core, with all that comes on top of the steps
_USUAL_IMAGES = 2000  # up to here, a CPU's run takes the same time
_ROUND_STEPS = 50  # a planned length is a multiple of this
_MOST_STRETCH = 1.5  # a run may grow by this factor in order to see every image
_MOST_HANDED = 0.45  # a mirror costs digits 0.67 of their neighbours, and side-lit chess pieces 0.3
_USUAL_MERIT = "does best on most such sets"
_STEPS_FOR_QUICK_MODEL, _MINUTES_FOR_QUICK_MODEL = 300, 10
_AMPLE_OBJECTS, _FEWEST_FOLLOWED, _MOST_FOLLOWED = 500, 16, 150  # the last two are images
USEFUL_STEPS = 100  # a model learns little in fewer


class Network(NamedTuple):
    """A network with trained weights."""

    name: str
    mean: tuple[float, ...]
    std: tuple[float, ...]
    source: str = "imagenet"  # as MODEL.WEIGHTS
    start: str = "imagenet"  # as PLAN.START


class Work(NamedTuple):
    """In milliseconds of one Zen 5 core."""

    step: float = 0.0  # without the second look, which a trial leaves out
    view: float = 0.0  # of passing one input through the whole network


class Trial(NamedTuple):
    """How a start is tried before it is chosen."""

    learned: int  # training samples that it learns from
    scored: int  # others, that it is scored on
    steps: int
    enough: float = math.inf  # with this figure, no other start need be tried
    lead: float = 0.0  # points that are added to its figure before it is compared
    is_last_resort: bool = False  # it waits until the other starts have had their turn
    merit: str = _USUAL_MERIT  # why a start is taken without being scored
    refuses_look_alikes: bool = False  # two classes that resemble one of its own rule the start out

    def work(self, of: Work) -> float:
        """Return the milliseconds that the trial takes, where a step and a view take so many."""
        return self.steps * of.step + (self.learned + self.scored) * of.view


def untried(*, merit: str = _USUAL_MERIT, is_last_resort: bool = False) -> Trial:
    """Return the trial of a start that is taken when its turn comes."""
    return Trial(learned=0, scored=0, steps=0, is_last_resort=is_last_resort, merit=merit)


@dataclass(frozen=True)
class Situation:
    """All that a plan depends on, besides the data.

    `fixed` are the keys that it must leave, with their values, and `base` is the config's other
    keys. With `own_model`, the model's are fixed. Else the model is built on `network`, or from
    scratch if there is none.
    """

    gpu: bool = False
    ranks: int = 1
    network: Network | None = None
    own_model: bool = False
    fixed: Values = field(default_factory=dict)
    base: Values = field(default_factory=dict)
    inherited: Collection[str] = ()  # the fixed keys that come from the weights, not from the user
    has_feature_cache: bool = True  # whether the engine can use DATALOADER.VIEWS
    milliseconds: float = 0.0  # of one core, where the user gave the run's time
    is_native: bool = True  # Detectron2's engine has no second look, and cannot fall back
    largest_side: float = math.inf  # a detector's input is one frame, whose area has this root

    def work(self, usual: float, images: int) -> float:
        """Return the milliseconds that a CPU may spend, given the `usual` ones for a small set."""
        return self.milliseconds or usual * effort(images)

    @property
    def time_budget(self) -> float:
        """Return how many times the usual time the user has given, which is at least 1."""
        return max(self.milliseconds / _USUAL_RUN_MS, 1)

    @property
    def names_start(self) -> bool:
        return self.base.get("PLAN.START", "auto") != "auto"


class Choice(NamedTuple):
    topic: str
    reason: str  # what was chosen, and why
    keys: Values
    overruled: tuple[str, ...] = ()  # the user's keys that it would have set otherwise
    inherited: tuple[str, ...] = ()  # the same, of the starting weights' keys

    @property
    def text(self) -> str:
        sources = {"given": self.overruled, "in the starting weights": self.inherited}
        but = "; ".join(f"{', '.join(keys)} as {how}" for how, keys in sources.items() if keys)
        return self.reason + (f" (but {but})" if but else "")


class Choices(list[Choice]):
    """Later choices read earlier ones, or the fixed keys that replaced them."""

    def __init__(self, situation: Situation) -> None:
        super().__init__()
        self.situation = situation
        self.trials: dict[str, Trial] = {}  # the starts that may suit the data, in the order to try
        self.cost = 0.0  # of predicting one image, in milliseconds of one core
        self.work = Work()
        self.steps = 0
        self.useful_steps = USEFUL_STEPS  # the fewest in which this model learns much
        self.doubts: list[str] = []  # warnings, for the log and the top of the report

    def add(self, topic: str, reason: str, keys: Values) -> None:
        fixed = self.situation.fixed
        other = [key for key in keys if fixed.get(key, keys[key]) != keys[key]]
        inherited = tuple(key for key in other if key in self.situation.inherited)
        given = tuple(key for key in other if key not in inherited)
        free = {key: value for key, value in keys.items() if key not in fixed}
        self.append(Choice(topic, reason, free, given, inherited))

    def as_keys(self) -> dict[str, Value]:
        return {key: value for choice in self for key, value in choice.keys.items()}

    def value(self, key: str) -> Value:
        return {**self.situation.base, **self.as_keys(), **self.situation.fixed}[key]

    def number(self, key: str) -> float:
        return float(self.value(key))  # type: ignore[arg-type]

    def numbers(self, key: str) -> tuple[float, ...]:
        return tuple(self.value(key))  # type: ignore[arg-type]


def under(group: str, **values: Value) -> dict[str, Value]:
    return {f"{group}.{name}": value for name, value in values.items()}


def nearest_multiple(value: float, step: int) -> int:
    return max(round(value / step), 1) * step


def pretrained_keys(network: Network) -> dict[str, Value]:
    return under("MODEL", WEIGHTS=network.source, PIXEL_MEAN=network.mean, PIXEL_STD=network.std)


def may_mirror(m: BoxFingerprint | LabelFingerprint) -> bool:
    """Tell whether a left-right mirror leaves any of the classes as it is."""
    return m.looks.handed < _MOST_HANDED and len(classes_in(m.twins.sideways)) < m.classes


def choose_unmirrored(twins: Twins, plan: Choices) -> None:
    """Keep the planned flips from the classes that they would confuse. Flips that the user gave
    hold for all."""
    is_given = "INPUT.RANDOM_FLIP" in plan.situation.fixed
    if twins.sideways and plan.value("INPUT.RANDOM_FLIP") != "none" and not is_given:
        names = classes_in(twins.sideways)
        why = f"no flips of images that show {some(names)}, since a mirror may change their class"
        plan.add("unmirrored", why, {"INPUT.UNMIRRORED": names})


def choose_batch(plan: Choices, wanted: int, why: str) -> None:
    """Choose a batch that is the same for any number of ranks that divides it."""
    situation = plan.situation
    parts = situation.ranks * int(plan.number("SOLVER.ACCUMULATE"))
    batch = math.ceil(wanted / parts) * parts
    why = why if batch == wanted else f"so that its {parts} parts are equal"
    workers = -1 if situation.gpu else 0
    keys = {"SOLVER.IMS_PER_BATCH": batch, "DATALOADER.NUM_WORKERS": workers}
    plan.add("batch", f"{batch}, {why}", keys)


def effort(images: float) -> float:
    """Return how many times the usual work a set of this size is worth."""
    return math.sqrt(max(images / _USUAL_IMAGES, 1))


def schedule_keys(steps: int) -> dict[str, Value]:
    """Return the keys that follow from a run's length."""
    warm_up_steps = min(max(steps // 30, 20), 1000, steps // 2)
    averaged_steps = min(max(steps / 15, 10), 5000)
    return {
        "SOLVER.MAX_ITER": steps,
        "SOLVER.WARMUP_ITERS": warm_up_steps,
        "SOLVER.WARMUP_EPOCHS": 0.0,
        "SOLVER.EMA_DECAY": round(1 - 1 / averaged_steps, 4),
        "SOLVER.CHECKPOINT_PERIOD": min(nearest_multiple(steps / 6, 100), 5000),
        "TEST.EVAL_PERIOD": max(math.ceil(steps / 3), 100),
        "TEST.EVAL_EPOCHS": 0.0,
    }


def choose_test_precision(plan: Choices) -> None:
    """Have a slow model predict in 16 bits, if it has been chosen to train in them."""
    if plan.value("SOLVER.AMP.ENABLED"):
        plan.add("precision", "16 bits for predicting too, where quicker", {"TEST.AMP": True})


def tell_cost(plan: Choices, milliseconds: float, *, is_quick: bool) -> None:
    plan.cost = milliseconds
    rounded = float(f"{milliseconds:.1g}")
    text = f"about {rounded:,.0f} ms of a CPU core to predict an image"
    if not is_quick:
        text += "; PLAN.START imagenet gives the quick model"
    plan.add("cost", text, {})


def _stretched(steps: float, why: str, epoch_steps: int) -> tuple[int, str]:
    """Return a round length that sees every image, or else as many as can be afforded."""
    rounded = nearest_multiple(steps, _ROUND_STEPS)
    if rounded >= epoch_steps:
        return rounded, why
    longest = nearest_multiple(_MOST_STRETCH * steps, _ROUND_STEPS)
    if longest >= epoch_steps:
        return epoch_steps, "so that every image is seen"
    return longest, f"{why}; they see {100 * longest // epoch_steps}% of the images"


_IN_STEPS = {
    "SOLVER.EPOCHS": "SOLVER.MAX_ITER",
    "SOLVER.WARMUP_EPOCHS": "SOLVER.WARMUP_ITERS",
    "TEST.EVAL_EPOCHS": "TEST.EVAL_PERIOD",
}


def choose_length(plan: Choices, images: int, steps: float, why: str, reviews: bool = True) -> None:
    """Choose about so many steps, unless the user gave a length. Without `reviews`, the model is
    scored only at the end."""
    fixed = plan.situation.fixed
    draws = images * plan.number("DATALOADER.REPEATS")
    epoch_steps = math.ceil(draws / plan.number("SOLVER.IMS_PER_BATCH"))
    steps, why = _stretched(steps, why, epoch_steps)
    if fixed.get("SOLVER.MAX_ITER"):
        steps = int(plan.number("SOLVER.MAX_ITER"))
        why = "as given"
    elif "SOLVER.EPOCHS" in fixed:
        steps = math.ceil(plan.number("SOLVER.EPOCHS") * epoch_steps)
        why = "as given"
    plan.steps = steps
    keys = schedule_keys(steps)
    if not reviews:
        keys["TEST.EVAL_PERIOD"] = 0
    # A key in steps wins over its twin in epochs, so it is cleared where the user gave that twin.
    keys |= {in_steps: 0 for in_epochs, in_steps in _IN_STEPS.items() if in_epochs in fixed}
    free = {key: value for key, value in keys.items() if key not in fixed}
    plan.add("length", f"{steps:,} steps, {why}", free)


def images_to_follow(objects_per_image: float) -> int:
    """Return on how many held-out images a run follows its score, if it has so many."""
    wanted = round(_AMPLE_OBJECTS / max(objects_per_image, 1e-3))
    return min(max(wanted, _FEWEST_FOLLOWED), _MOST_FOLLOWED)


def choose_early_decay(plan: Choices) -> None:
    """Let a run end before its planned length, unless that is fixed."""
    situation = plan.situation
    is_fixed = situation.fixed.keys() & {"SOLVER.MAX_ITER", "SOLVER.EPOCHS", "SOLVER.EARLY_DECAY"}
    if situation.is_native and not (
        is_fixed or situation.milliseconds or plan.value("DATASETS.FOLDS")
    ):
        why = "as soon as the score on held-out images has levelled off"
        plan.add("early end", why, {"SOLVER.EARLY_DECAY": True})


def choose_quick_model(plan: Choices) -> None:
    """Have a run prepare its model for predicting, if it is long enough to repay that minute."""
    situation = plan.situation
    is_short = plan.number("SOLVER.MAX_ITER") < _STEPS_FOR_QUICK_MODEL
    is_short |= 0 < plan.number("PLAN.MINUTES") < _MINUTES_FOR_QUICK_MODEL
    if situation.is_native and not (situation.gpu or is_short):
        why = "written at the end, in 8 bits where those keep the score"
        plan.add("quick model", why, {"TEST.QUICK_MODEL": True})


def views_in_words(count: int) -> str:
    noun = "view" if count == 1 else "views"
    return f"{count} augmented {noun} of each image"
