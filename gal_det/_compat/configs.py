"""Functions that changed a config in place. A config is now built in layers, and frozen."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from operator import getitem
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.config import written
from gal_det.config.layers import KEYS, Layer, flatten, layered, thawed
from gal_det.config.stored import Tree, is_stored, stored_config
from gal_det.config.values import Key, Value
from gal_det.errors import UserError
from gal_det.runs.request import Request
from gal_det.weights.needs import with_pretrained
from gal_det.weights.sources import read_weights


def _choices(key: str) -> tuple[str, ...]:
    return rule.choices if (rule := KEYS[key].rule) else ()


FLIPS = _choices("INPUT.RANDOM_FLIP")
OPTIMIZERS = _choices("SOLVER.OPTIMIZER")


def update(cfg: CfgNode, new: CfgNode) -> None:
    for key, value in flatten(new).items():
        *groups, name = key.split(".")
        reduce(getitem, groups, cfg)[name] = value


def set_values(cfg: CfgNode, values: Mapping[str, object], source: str = "") -> None:
    given = (
        {"MODEL.PIXELS_GIVEN": True, **values} if is_stored(values) else written.in_effect(values)
    )
    update(cfg, layered(cfg, Layer.REQUIRED, given, source))


def merge_file(cfg: CfgNode, name: str | Path) -> None:
    for path, values in written.read_files(written.find_config(name)):
        set_values(cfg, values, str(path))


def _keys_in(name: str | Path, *, even_shipped: bool) -> list[str]:
    chain = [*written.read_files(written.find_config(name))]
    shipped = written.shipped_folder()
    own = [values for path, values in chain if shipped.resolve() not in path.resolve().parents]
    return [*dict.fromkeys(k for values in (*own, *[chain[-1][1]] * even_shipped) for k in values)]


def users_keys(name: str | Path | None) -> list[str]:
    return _keys_in(name, even_shipped=False) if name else []


def override(cfg: CfgNode, given: Mapping[str, object], file: str | Path | None = None) -> None:
    set_values(cfg, given)
    if cfg.PLAN.ENABLED:
        keys = [*cfg.PLAN.KEEP, *(_keys_in(file, even_shipped=True) if file else ()), *given]
        cfg.PLAN.KEEP = tuple(key for key in dict.fromkeys(keys) if key in KEYS)


def from_plain(tree: Tree, source: str) -> CfgNode:
    values = flatten(tree)
    return thawed(stored_config(values if is_stored(values) else _in_part(values), source))


def _in_part(values: Mapping[str, object]) -> dict[str, object]:
    return {"MODEL.PIXELS_GIVEN": False, **written.in_effect(values)}


def convert(key: str, value: object, default: Value) -> Value:
    return KEYS.get(key, Key(default)).convert(key, value)


def settings(
    config_file: str | None,
    data: str | None,
    overrides: Sequence[str] | Mapping[str, object],
    *,
    resume: bool = False,
    eval_only: bool = False,
    defaults: CfgNode | None = None,
) -> CfgNode:
    given = overrides if isinstance(overrides, Mapping) else written.pairs(overrides)
    request = Request(config_file, data, given, eval_only=eval_only, resume=resume)
    cfg = request.config(request.configuring_weights(), defaults)
    earlier = None
    saved = Path(cfg.OUTPUT_DIR, "config.yaml").expanduser()
    if (resume or eval_only) and saved.is_file():
        earlier = written.load_config(saved)
    elif Path(cfg.MODEL.WEIGHTS).expanduser().is_file():
        with suppress(UserError):
            earlier = read_weights(cfg.MODEL.WEIGHTS).config
    return thawed(with_pretrained(cfg, earlier))
