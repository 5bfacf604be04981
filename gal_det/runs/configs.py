"""Reading configs: files with `_BASE_`, shipped configs, and `KEY VALUE` overrides."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from fvcore.common.config import CfgNode

from gal_det.config import get_cfg
from gal_det.data.text import read_yaml
from gal_det.errors import UserError, suggest
from gal_det.runs.values import convert


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        flat.update(flatten(value, key + ".") if isinstance(value, Mapping) else {key: value})
    return flat


DEFAULTS = flatten(get_cfg())
SIZE_KEYS = tuple(f"INPUT.{end}_SIZE_{use}" for end in ("MIN", "MAX") for use in ("TRAIN", "TEST"))

# A key that someone gives must take effect, so it brings these along, unless they are given too.
_IMPLIED: dict[str, dict[str, Any]] = {
    "MODEL.BACKBONE.FREEZE_AT": {"MODEL.BACKBONE.FREEZE_ANY": True},
    "INPUT.FRAME": {"INPUT.TILE.SIZE": 0},
    **{key: {"INPUT.FRAME": (), "INPUT.TILE.SIZE": 0} for key in SIZE_KEYS},
}
# A stored config has every key; one that a person wrote has those of a single task.
_ONLY_IN_STORED = {"MODEL.DETR.NHEADS", "MODEL.CLASSIFIER.NAME", "MODEL.REGRESSOR.HIDDEN"}


def as_plain(tree: Any) -> Any:
    """A config as dicts and lists."""
    if isinstance(tree, Mapping):
        return {key: as_plain(value) for key, value in tree.items()}
    return list(tree) if isinstance(tree, tuple) else tree


def as_yaml(cfg: CfgNode) -> str:
    return yaml.safe_dump(
        as_plain(cfg), sort_keys=False, default_flow_style=None, allow_unicode=True
    )


def shipped_folder() -> Path:
    """`configs/`: inside the package once installed from a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def find_config(name: str | Path, beside: Path = Path()) -> Path:
    shipped = shipped_folder()
    for path in (beside / Path(name).expanduser(), shipped / str(name).removeprefix("configs/")):
        if path.is_file():
            return path
    names = [path.relative_to(shipped).as_posix() for path in shipped.rglob("*.yaml")]
    raise UserError(
        f"The config {name} is neither a file nor a shipped config.{suggest(str(name), names)}"
    )


def _with_implied(values: Mapping[str, Any]) -> dict[str, Any]:
    """A stored config implies no setting: where it lacks a newer key, it meant the default."""
    implied: dict[str, Any] = {}
    if values.keys() & {"MODEL.PIXEL_MEAN", "MODEL.PIXEL_STD"}:  # in any config
        implied["MODEL.PIXELS_GIVEN"] = True
    if not values.keys() >= _ONLY_IN_STORED:
        for key in values:
            implied |= _IMPLIED.get(key, {})
    return implied | dict(values)


def set_values(cfg: CfgNode, values: Mapping[str, Any], source: str = "") -> None:
    """Set dotted keys. `source` names the file they come from."""
    place = f"{source}: " if source else ""
    for key, value in _with_implied(values).items():
        if key not in DEFAULTS and key in flatten(cfg):  # one of Detectron2's own
            try:
                cfg.merge_from_list([key, value])
            except ValueError as error:
                raise UserError(f"{place}{key}: {error}") from None
            continue
        if key not in DEFAULTS:
            if inside := [known for known in DEFAULTS if known.startswith(f"{key}.")]:
                if value is None:
                    continue
                raise UserError(f"{place}{key} is a group of keys, such as {inside[0]}.")
            same_end = [
                known for known in DEFAULTS if known.endswith("." + key.upper().split(".")[-1])
            ]
            hint = suggest(key, same_end) or suggest(key, DEFAULTS)
            hint = hint or (
                f" Did you mean {same_end[0]}?" if same_end else " See gal_det/config.py."
            )
            raise UserError(f"{place}{key} is not a config key.{hint}")
        *groups, name = key.split(".")
        node = cfg
        for group in groups:
            node = node[group]
        try:
            node[name] = convert(key, value, DEFAULTS[key])
        except UserError as error:
            raise UserError(f"{place}{error}") from None


def _chain(path: Path, seen: tuple[Path, ...] = ()) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A file's bases and then itself, each with its own keys."""
    if path.resolve() in seen:
        raise UserError(f"{path} is its own _BASE_, directly or through others. Break the circle.")
    document = read_yaml(path) or {}
    if not isinstance(document, dict):
        raise UserError(f"{path} is not a config: it must hold KEY: value lines.")
    bases = document.pop("_BASE_", None) or []
    for base in bases if isinstance(bases, list) else [bases]:
        try:
            found = find_config(str(base).replace("\\", "/"), path.parent)
        except UserError as error:
            raise UserError(f"{path}, _BASE_: {error}") from None
        yield from _chain(found, (*seen, path.resolve()))
    yield path, flatten(document)


def merge_file(cfg: CfgNode, name: str | Path) -> None:
    for path, values in _chain(find_config(name)):
        set_values(cfg, values, str(path))


def _own_keys(name: str | Path) -> list[str]:
    """The keys in a file and its bases, but for shipped bases."""
    *bases, last = _chain(find_config(name))
    shipped = shipped_folder().resolve()
    own = [values for path, values in bases if shipped not in path.resolve().parents]
    return [key for values in (*own, last[1]) for key in values]


def users_keys(name: str | Path | None) -> list[str]:
    """Those in a config file that is not shipped."""
    is_shipped = name and shipped_folder().resolve() in find_config(name).resolve().parents
    return _own_keys(name) if name and not is_shipped else []


def override(cfg: CfgNode, given: Mapping[str, Any], file: str | Path | None = None) -> None:
    """Set a user's keys. A plan, if there is to be one, must leave them and the `file`'s."""
    set_values(cfg, given)
    if cfg.PLAN.ENABLED:
        keys = [*cfg.PLAN.KEEP, *(_own_keys(file) if file else ()), *given]
        cfg.PLAN.KEEP = tuple(key for key in dict.fromkeys(keys) if key in DEFAULTS)


def pairs(words: Sequence[str]) -> dict[str, str]:
    """`KEY VALUE ...`, or `KEY=VALUE`, from a command line."""
    found, rest = {}, iter(words)
    for word in rest:
        key, equals, value = word.partition("=")
        following = value if equals else next(rest, None)
        if following is None:
            raise UserError(f"{key} has no value. Overrides come in pairs: KEY VALUE.")
        found[key] = following
    return found


def from_plain(tree: Mapping[str, Any], source: str) -> CfgNode:
    """The config in a checkpoint. Keys added since it was saved keep their defaults."""
    cfg = get_cfg()
    set_values(cfg, flatten(tree), source)
    return cfg


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> CfgNode:
    cfg = get_cfg()
    merge_file(cfg, name)
    override(cfg, pairs(overrides), name)
    return cfg
