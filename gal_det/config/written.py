"""Configs as people write them: files with `_BASE_`, shipped configs, and `KEY VALUE` pairs."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.config.layers import (
    KEYS,
    PIXEL_KEYS,
    SIZE_KEYS,
    Layer,
    as_users,
    flatten,
    get_cfg,
    layered,
    thawed,
)
from gal_det.config.stored import migrated
from gal_det.data.reading.text import read_yaml
from gal_det.errors import UserError, suggest
from gal_det.migrations import is_stored

_ALONG_WITH: dict[str, Mapping[str, object]] = {
    "MODEL.BACKBONE.FREEZE_AT": {"MODEL.BACKBONE.FREEZE_ANY": True},
    **{key: {"SOLVER.EARLY_DECAY": False} for key in ("SOLVER.MAX_ITER", "SOLVER.EPOCHS")},
    "INPUT.FRAME": {"INPUT.TILE.SIZE": 0},
    **{key: {"INPUT.FRAME": (), "INPUT.TILE.SIZE": 0} for key in SIZE_KEYS},
    **{key: {"MODEL.PIXELS_GIVEN": True} for key in PIXEL_KEYS},
}


def in_effect(values: Mapping[str, object]) -> dict[str, object]:
    """Add the keys that switch off what would stand in the way of those written, unless they were
    written too."""
    implied = {k: v for key in values for k, v in _ALONG_WITH.get(key, {}).items()}
    return {**implied, **values}


def shipped_folder() -> Path:
    """Return `configs/`, which is inside the package once installed from a wheel, and beside it in
    a checkout."""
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


def read_files(path: Path, seen: tuple[Path, ...] = ()) -> Iterator[tuple[Path, dict[str, object]]]:
    """Give a file's bases and then itself, each with its own keys."""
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
        yield from read_files(found, (*seen, path.resolve()))
    yield path, flatten(document)


def with_written(cfg: CfgNode, file: str | Path | None, given: Mapping[str, object]) -> CfgNode:
    """Add a config file, and then the keys `given` beside it. Files that are not shipped are the
    user's own. If a plan is asked for, it must keep the named file's keys even if that is not."""
    chain = list(read_files(find_config(file))) if file else []
    own: list[str] = []
    kept: list[str] = []
    for path, written in chain:
        values = migrated(written) if is_stored(written) else in_effect(written)
        cfg = layered(cfg, Layer.FILE, values, str(path))
        is_own = shipped_folder().resolve() not in path.resolve().parents
        own += values if is_own else ()
        kept += written if is_own or path == chain[-1][0] else ()
    cfg = as_users(cfg, (key for key in own if cfg.MODEL.PIXELS_GIVEN or key not in PIXEL_KEYS))
    cfg = layered(cfg, Layer.USER, in_effect(given))
    kept = [key for key in dict.fromkeys([*cfg.PLAN.KEEP, *kept, *given]) if key in KEYS]
    return layered(cfg, Layer.USER, {"PLAN.KEEP": kept}) if cfg.PLAN.ENABLED else cfg


def pairs(words: Sequence[str]) -> dict[str, str]:
    """Read `KEY VALUE ...`, or `KEY=VALUE`, from a command line."""
    found = {}
    rest = iter(words)
    for word in rest:
        key, equals, value = word.partition("=")
        following = value if equals else next(rest, None)
        if following is None:
            raise UserError(f"{key} has no value. Overrides come in pairs: KEY VALUE.")
        found[key] = following
    return found


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> CfgNode:
    """Return a file's values alone, in a config that may be changed."""
    return thawed(with_written(get_cfg(), name, pairs(overrides)))
