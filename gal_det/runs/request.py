"""What a command line, or a call, asks for; and the config that says so."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.own_model import BuildModel
from gal_det.adapters.task import task_named
from gal_det.checkpoint.sources import StartingWeights, location, read_weights
from gal_det.config.data_options import read_options
from gal_det.config.layers import DEFAULTS, Layer, flatten, get_cfg, layered, origin_of
from gal_det.config.written import load_config, with_written
from gal_det.data.discovery.discover import NAMES, resolve, task_of
from gal_det.data.splits.loading import split_entry
from gal_det.engine.events import Callback
from gal_det.errors import UserError
from gal_det.runs.resume import refuse_lost_request

log = logging.getLogger(__name__)

_NOT_FOR_OWN_MODELS = (
    *("MODEL.PRETRAINED", "MODEL.ADD_CLASSES", "PLAN.START", "PLAN.MAX_MS"),
    *("DATALOADER.VIEWS", "DATALOADER.CACHE_FEATURES", "TEST.QUICK_MODEL"),
)


def check_positive(flag: str, value: object) -> None:
    if not (isinstance(value, int | float) and 0 < value < math.inf):
        raise UserError(f"--{flag} must be a positive number, not {value!r}.")


def task_of_data(data: str, given: Mapping[str, object]) -> str:
    reading = {key: value for key, value in given.items() if key.startswith("DATASETS.")}
    options = read_options(layered(get_cfg(), Layer.USER, reading))
    return task_of(resolve(split_entry(data)[0]), options)


def _absolute(entry: str) -> str:
    is_path = entry not in NAMES and Path(entry.partition("#")[0]).expanduser().exists()
    return str(Path(entry).expanduser().absolute()) if entry and is_path else entry


def _with_absolute_paths(cfg: CfgNode) -> CfgNode:
    """Make the paths absolute, so that a run can be resumed or evaluated from any folder."""
    splits = ("TRAIN", "VAL", "TEST")
    paths: dict[str, object] = {f"DATASETS.{s}": [*map(_absolute, cfg.DATASETS[s])] for s in splits}
    paths["DATASETS.BACKGROUND"] = [*map(location, cfg.DATASETS.BACKGROUND)]
    paths["DATASETS.IMAGE_ROOT"] = _absolute(cfg.DATASETS.IMAGE_ROOT)
    paths["MODEL.PRETRAINED"] = location(cfg.MODEL.PRETRAINED)
    return layered(cfg, Layer.REQUIRED, paths)


def _for_own_model(cfg: CfgNode) -> CfgNode:
    """Switch off what only our own models have. The user's function brings its own weights."""
    for key in _NOT_FOR_OWN_MODELS:
        if flatten(cfg)[key] != DEFAULTS[key]:
            raise UserError(f"{key} does not go with a model of your own. Leave it out.")
    keys: dict[str, object] = {"MODEL.OWN": True, "MODEL.MIX_CLASSES": False}
    keys |= {"MODEL.WEIGHTS": ""} if cfg.MODEL.WEIGHTS == "imagenet" else {}
    return layered(cfg, Layer.REQUIRED, keys | {"MODEL.REGRESSOR.BINS": 0})


@dataclass(frozen=True)
class Request:
    config_file: str | None = None
    data: str | None = None
    given: Mapping[str, object] = field(default_factory=dict)  # config keys
    engine: str = "native"
    eval_only: bool = False
    resume: bool = False
    overwrite: bool = False
    minutes: float | None = None
    verbose: bool = True
    folds: int | None = None
    callbacks: Sequence[Callback] = ()
    augment: Augment | None = None
    add_classes: bool = False
    model: BuildModel | None = None
    dry_run: bool = False

    def __post_init__(self) -> None:
        if self.engine not in ("native", "detectron2"):
            raise UserError(f"The engine must be native or detectron2, not {self.engine!r}.")
        own = [*self.callbacks, *filter(None, [self.augment])]
        if not all(map(callable, own)) or (own and (self.engine != "native" or self.eval_only)):
            raise UserError(
                "callbacks and augment are functions, for training on the native engine."
            )
        if self.model and self.engine != "native":
            raise UserError("model= is for the native engine.")
        if self.dry_run and (self.engine != "native" or self.eval_only or self.resume):
            raise UserError("--dry-run is for a new run on the native engine.")
        if self.resume and self.overwrite:
            raise UserError("A run is either resumed or overwritten. Give one.")
        if self.minutes is not None:
            check_positive("minutes", self.minutes)
            if lengths := {"SOLVER.MAX_ITER", "SOLVER.EPOCHS"} & self.given.keys():
                raise UserError(f"--minutes and {min(lengths)} both set the length. Give one.")

    @property
    def _scores_as_published(self) -> bool:
        return self.eval_only and "MODEL.PRETRAINED" in self.given and not self.resume

    def configuring_weights(self) -> StartingWeights | None:
        """Read the checkpoint that is evaluated without a config file, since it brings its own
        config."""
        source = self.given.get("MODEL.WEIGHTS") if self.eval_only else None
        return read_weights(str(source)) if source and not self.config_file else None

    def _base(self, weights: StartingWeights | None) -> Mapping[str, object]:
        """Return the config that stands in for a file: the checkpoint's, the earlier run's, one for
        the data, or the demo."""
        if weights and weights.usual_config:
            return flatten(weights.usual_config)
        saved = Path(str(self.given.get("OUTPUT_DIR", "")), "config.yaml").expanduser()
        goes_on = (self.resume or self.eval_only) and not self._scores_as_published
        if self.resume and not (self.data or self.eval_only or "DATASETS.TRAIN" in self.given):
            refuse_lost_request(saved.parent)
        if goes_on and "OUTPUT_DIR" in self.given and saved.is_file():
            return flatten(load_config(saved)) | ({"MODEL.WEIGHTS": ""} if self.eval_only else {})
        if self.data:
            is_native = self.engine == "native"  # else it may be a name in Detectron2's catalog
            task = task_named(task_of_data(self.data, self.given) if is_native else "detection")
            return flatten(load_config(task.base_config)) | {"PLAN.ENABLED": True}
        log.info("Config: detection/demo.yaml")
        return flatten(load_config("detection/demo.yaml"))

    def config(self, weights: StartingWeights | None = None, cfg: CfgNode | None = None) -> CfgNode:
        """Lay the file's and the user's layers, over `cfg` or else our own defaults."""
        cfg = cfg or get_cfg()
        if not self.config_file:
            cfg = layered(cfg, Layer.FILE, self._base(weights))
        return self.with_flags(cfg, self.config_file)

    def with_flags(self, cfg: CfgNode, file: str | None) -> CfgNode:
        flags: dict[str, object] = {"PLAN.MINUTES": self.minutes} if self.minutes else {}
        flags |= {} if self.folds is None else {"DATASETS.FOLDS": self.folds}
        flags |= {"MODEL.ADD_CLASSES": True} if self.add_classes else {}
        if self.data:
            data = {"TRAIN": (self.data,), "VAL": (), "TEST": (), "IMAGE_ROOT": ""}
            flags |= {k: v for k, v in flatten(data, "DATASETS.").items() if k not in self.given}
        cfg = with_written(layered(cfg, Layer.REQUIRED, flags), file, self.given)
        cfg = _with_absolute_paths(_for_own_model(cfg) if self.model else cfg)
        has_own = cfg.MODEL.WEIGHTS and origin_of(cfg, "MODEL.WEIGHTS") is Layer.USER
        if self._scores_as_published and not has_own:
            cfg = layered(cfg, Layer.REQUIRED, {"MODEL.WEIGHTS": cfg.MODEL.PRETRAINED})
        return cfg
