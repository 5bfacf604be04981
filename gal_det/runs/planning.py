"""Planning a run: finding out the situation, and putting the plan's keys into the config."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.pretrained.spec import Spec
from gal_det.adapters.imagenet import NoWeightsError, imagenet_weights, pixel_scale
from gal_det.adapters.regression.baselines import LINEAR, TREES, unexplained
from gal_det.data.boxes import BoxSet
from gal_det.data.labelled import LabelledImages
from gal_det.data.measurements import measure_boxes, measure_labels, measure_levels
from gal_det.data.splits import Splits
from gal_det.data.tables import Table
from gal_det.engine.world import World
from gal_det.runs.configs import DEFAULTS, flatten, from_plain, set_values
from gal_det.runs.minutes import FITTED_KEYS, fit_to_minutes
from gal_det.runs.models import read_checkpoint
from gal_det.runs.plan.choices import Choices, Network, Situation
from gal_det.runs.plan.classification import plan_classification
from gal_det.runs.plan.detection import plan_detection
from gal_det.runs.plan.pretrained import plan_pretrained
from gal_det.runs.plan.regression import TableMeasurements, plan_regression
from gal_det.runs.starting import NAME_KEYS, open_keys
from gal_det.runs.tasks import Prepared, build_adapter, learn_facts, prepare

log = logging.getLogger(__name__)

PLANNERS: dict[str, Callable[[Any, Situation], Choices]] = {
    "detection": lambda data, situation: plan_detection(measure_boxes(data), situation),
    "classification": lambda data, situation: plan_classification(measure_labels(data), situation),
}
_FEWEST_ROWS = 15  # to try baselines on
_CPU_NETWORK = "tf_efficientnet_lite0"
_GPU_NETWORK = "resnet50d.ra2_in1k"
_OWN_NETWORKS = ("tiny", "small_cnn")
# Whoever gives one of these means the config's own model, and not one that the plan picks.
_SHAPE_KEYS = {
    *(
        f"MODEL.BACKBONE.{k}"
        for k in ("NAME", "LEVELS", "SKIP_LEVELS", "DILATION", "WIDTHS", "DEPTH")
    ),
    *(f"MODEL.DETR.{k}" for k in ("HIDDEN_DIM", "NHEADS", "DIM_FEEDFORWARD", "PROPOSALS")),
    *(f"MODEL.DETR.{k}" for k in ("ENC_LAYERS", "DEC_LAYERS", "CLASS_LOSS")),
    *(f"MODEL.CLASSIFIER.{k}" for k in ("NAME", "WIDTHS", "DROPOUT", "DROP_PATH")),
}
_SET_FOR_NEW_RUNS = ("MODEL.BACKBONE.FREEZE_ANY", "DATASETS.DATES", "SOLVER.TF32")
_RECIPE = ("MODEL.", "INPUT.", "SOLVER.", "TEST.", "DATALOADER.")


def _network(name: str) -> Network:
    scale = pixel_scale(name) or (DEFAULTS["MODEL.PIXEL_MEAN"], DEFAULTS["MODEL.PIXEL_STD"])
    return Network(name, *scale)


def _best_network(names: list[str], required: bool) -> Network | None:
    """The first whose weights can be had."""
    for name in names:
        try:
            imagenet_weights(name)
            return _network(name)
        except NoWeightsError as error:
            if required and name == names[-1]:
                raise
            log.warning(
                "Planning without the ImageNet weights of %s, which cannot be had: %s. They make a"
                " better model. Run once with access to the Hugging Face hub, or point HF_HUB_CACHE"
                ' at a copy of its cache. MODEL.WEIGHTS "" asks for none.',
                *(name, error.args[1]),
            )
    return None


def _is_network(weights: Mapping[str, Any], name: str) -> bool:
    import timm
    import torch

    with torch.device("meta"):
        return timm.create_model(name).state_dict().keys() == weights.keys()


def _as_given(cfg: CfgNode, gpu: bool, ranks: int) -> Situation:
    now = flatten(cfg)
    return Situation(gpu, ranks, fixed={key: now[key] for key in cfg.PLAN.KEEP}, base=now)


def _situation(cfg: CfgNode, gpu: bool, ranks: int) -> Situation:
    """Which model there is to plan for: the checkpoint's, the config's, or the best to be had."""
    now, keep, weights = flatten(cfg), set(cfg.PLAN.KEEP), cfg.MODEL.WEIGHTS
    situation = _as_given(cfg, gpu, ranks)
    names = [_GPU_NETWORK, _CPU_NETWORK] if gpu else [_CPU_NETWORK]
    content = read_checkpoint(weights) if weights not in ("", "imagenet") else {}
    if content.get("task") == cfg.TASK:
        saved = flatten(from_plain(content["config"], weights).MODEL, "MODEL.")
        model = saved | {key: now[key] for key in ("MODEL.DEVICE", "MODEL.WEIGHTS")}
        if cfg.TASK == "classification":  # some take one size only
            model["INPUT.SIZE"] = content["preprocessing"]["size"]
        if saved["MODEL.DETR.PROPOSALS"]:  # then no tensor depends on the number of queries
            del model["MODEL.DETR.NUM_OBJECT_QUERIES"]
        name = saved[NAME_KEYS[cfg.TASK]]
        network = None if name in _OWN_NETWORKS else _network(name)
        return replace(
            situation, network=network, own_model=True, fixed=model | dict(situation.fixed)
        )
    if not keep & _SHAPE_KEYS:
        if not content:
            wanted = bool(weights) or "MODEL.WEIGHTS" not in keep
            return replace(
                situation, network=_best_network(names, bool(weights)) if wanted else None
            )
        for name in (_CPU_NETWORK, _GPU_NETWORK):
            if _is_network(content["model"], name):
                return replace(situation, network=_network(name))
    model = {key: now[key] for key in (*_SHAPE_KEYS, "MODEL.WEIGHTS")}
    name = now[NAME_KEYS[cfg.TASK]]
    network = _network(name) if weights and name not in _OWN_NETWORKS else None
    return replace(situation, network=network, own_model=True, fixed=model | dict(situation.fixed))


def _measure_table(cfg: CfgNode, train: Table) -> TableMeasurements:
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)  # the run tells of the columns when it fits them
    try:
        adapter: Any = build_adapter(cfg, learn_facts(cfg, train))
        feed = adapter.feed(train)
    finally:
        logging.disable(level)
    left = {TREES: 1.0, LINEAR: 1.0}
    if len(feed.data) >= _FEWEST_ROWS:
        left = unexplained(adapter.features, feed.features, feed.targets)
    numbers = sum(not column["categories"] for column in adapter.features)
    return TableMeasurements(len(feed.data), numbers, left[TREES], left[LINEAR])


def _table_situation(cfg: CfgNode, gpu: bool, ranks: int) -> Situation:
    """Weights to start from decide the network."""
    situation, weights = _as_given(cfg, gpu, ranks), cfg.MODEL.WEIGHTS
    content = read_checkpoint(weights) if weights not in ("", "imagenet") else {}
    saved = from_plain(content["config"], weights) if "config" in content else cfg
    network = flatten(saved.MODEL.REGRESSOR, "MODEL.REGRESSOR.") if content else {}
    return replace(situation, fixed=network | dict(situation.fixed))


def planned_keys(
    cfg: CfgNode, train: BoxSet | LabelledImages | Table, gpu: bool, ranks: int
) -> dict[str, Any]:
    """The keys that turn a config which asks for a plan into one that repeats it."""
    if not isinstance(train, Table):
        train = replace(train, levels=cfg.INPUT.LEVELS or None)
    if isinstance(train, Table):
        situation = _table_situation(cfg, gpu, ranks)
        choices = plan_regression(_measure_table(cfg, train), situation)
    elif cfg.MODEL.PRETRAINED and isinstance(train, BoxSet):
        situation, spec = _as_given(cfg, gpu, ranks), Spec.of_text(cfg.MODEL.PRETRAINED_SPEC)
        choices = plan_pretrained(measure_boxes(train), spec, situation)
    else:
        situation = _situation(cfg, gpu, ranks)
        choices = PLANNERS[cfg.TASK](train, situation)
    reasons = tuple(map(str, choices))
    return {**situation.fixed, **choices.as_keys(), "PLAN.ENABLED": False, "PLAN.REASONS": reasons}


def choose_levels(cfg: CfgNode, train: object) -> None:
    """For a new run."""
    if isinstance(train, BoxSet | LabelledImages) and not cfg.INPUT.LEVELS:
        cfg.INPUT.LEVELS = measure_levels(train) or ()
        if cfg.INPUT.LEVELS:
            log.info("Images have over 8 bits: %g becomes black and %g white", *cfg.INPUT.LEVELS)


def describe(reasons: tuple[str, ...]) -> str:
    rows = (reason.partition(": ") for reason in reasons)
    return "\n".join(["Plan:", *(f"  {topic:<13} {text}" for topic, _, text in rows)])


def settle(
    cfg: CfgNode, splits: Splits, world: World, started: float, ranks: int | None = None
) -> Prepared:
    """Work out all that the config leaves open, and tell of it. The main rank plans for all: the
    world's, or else as many `ranks`. `started` is as for `fit_to_minutes`."""
    is_open = cfg.PLAN.ENABLED or cfg.PLAN.MINUTES
    if cfg.PLAN.ENABLED:
        gpu, ranks = world.device.type != "cpu", ranks or world.size
        keys = planned_keys(cfg, splits.train, gpu, ranks) if world.is_main else {}
        _set_exactly(cfg, world.from_main(keys))
    run = prepare(cfg, splits)
    fit_to_minutes(cfg, run, world, started)
    if is_open and cfg.PLAN.REASONS:
        log.info("%s", describe(cfg.PLAN.REASONS))
    return run


def _set_exactly(cfg: CfgNode, keys: Mapping[str, Any]) -> None:
    """As from a stored config, so that no key implies another."""
    ours = {key: value for key, value in flatten(cfg).items() if key in DEFAULTS}
    set_values(cfg, ours | dict(keys))


def inherit(cfg: CfgNode, stored: Mapping[str, Any], *, of_weights: bool = True) -> None:
    """Take from the config of an earlier run all that was then worked out, rather than given; and
    the defaults, which are its behaviour, of keys that are newer than it."""
    then = flatten(from_plain(stored, "the stored config"))
    keys = {key for key in _SET_FOR_NEW_RUNS if key not in flatten(stored)}
    keys |= set() if cfg.INPUT.LEVELS else {"INPUT.LEVELS"}
    keys |= {*open_keys(cfg), "MODEL.PIXELS_GIVEN"} if of_weights else set()
    for key in NAME_KEYS.values():  # a config may since have pinned its weights' tag
        keys |= {key} if flatten(cfg)[key].partition(".")[0] == then[key] else set()
    if cfg.PLAN.ENABLED:
        keys |= {key for key in then if key.startswith(_RECIPE)} - {"MODEL.DEVICE", *cfg.PLAN.KEEP}
        keys |= {"PLAN.ENABLED", "PLAN.REASONS"}
    if cfg.PLAN.MINUTES:
        keys |= {*FITTED_KEYS, "PLAN.MINUTES", "PLAN.REASONS"}
    _set_exactly(cfg, {key: then[key] for key in keys})


def inherit_from(cfg: CfgNode, checkpoint: Mapping[str, Any]) -> None:
    """For evaluating: in place of a new plan, the one that a checkpoint was trained with."""
    if checkpoint.get("task") == cfg.TASK:
        inherit(cfg, checkpoint["config"])
