"""A task's description: all that a run needs to know of it, in `adapters/<task>/task.py`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Generic, TypeVar

from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Adapter
from gal_det.config.layers import flatten
from gal_det.config.values import Values
from gal_det.data.facts import Facts
from gal_det.recipes.choices import Choices, Situation

D = TypeVar("D")

Planner = Callable[[Situation], Choices]


@dataclass(frozen=True)
class TaskRecord(Generic[D]):
    """`D` is a split of its data."""

    base_config: str  # the shipped config that a plan starts from
    learn_facts: Callable[[CfgNode, D], Facts]  # what the training split decides about the model
    build: Callable[[CfgNode, Facts], Adapter]
    planner: Callable[[CfgNode, D], Planner]  # it measures the training split
    shape_keys: Collection[str]  # those that say which model it is
    inherited: Callable[[CfgNode], Values]  # what a plan takes over from a checkpoint's config
    network_key: str | None = None  # for images: it names a network that may have ImageNet weights
    starts: Collection[str] = ()  # the values of PLAN.START that bring weights
    # For cached features: the keys under which an image looks the same every time.
    unaugmented: Callable[[CfgNode], Mapping[str, object]] | None = None
    doubt_of_scratch: Callable[[CfgNode, int], str | None] = lambda cfg, samples: None
    is_classifier: bool = False  # the model ends in one layer that gives a logit per class

    def network(self, cfg: CfgNode) -> str | None:
        return None if cfg.MODEL.OWN else self.network_key and flatten(cfg)[self.network_key]


def task_named(name: str) -> TaskRecord:
    """Import the task of this name, and no other. `TASK` in config/keys.py lists the names."""
    return import_module(f"gal_det.adapters.{name}.task").TASK


def build_adapter(cfg: CfgNode, facts: Facts) -> Adapter:
    adapter = task_named(cfg.TASK).build(cfg, facts)
    adapter.test_batch = cfg.TEST.IMS_PER_BATCH or adapter.test_batch
    return adapter


def unmirrored_labels(cfg: CfgNode, facts: Facts) -> tuple[int, ...]:
    """Return the labels of the classes in `INPUT.UNMIRRORED`."""
    listed = {name.casefold() for name in cfg.INPUT.UNMIRRORED}
    return tuple(k for k, name in enumerate(facts["class_names"]) if name.casefold() in listed)
