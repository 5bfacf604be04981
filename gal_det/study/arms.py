"""The arms of a comparison: one config each, which the seeds then vary."""

import re
import shlex
from dataclasses import dataclass, replace
from functools import reduce

from fvcore.common.config import CfgNode

from gal_det.config.layers import Layer, layered, thawed
from gal_det.config.written import in_effect, pairs
from gal_det.errors import UserError

_FIXED = {"SEED", "OUTPUT_DIR", "TASK", "MODEL.DEVICE", "MODEL.PRETRAINED"}


@dataclass(frozen=True)
class Arm:
    name: str
    overrides: dict[str, str]
    against: str | None = "baseline"
    sweep: tuple[str, str] | None = None  # its key and value

    @property
    def folder(self) -> str:
        return re.sub(r"[^\w.=+-]+", "_", self.name).strip("._") or "arm"

    def config(self, base: CfgNode) -> CfgNode:
        values = in_effect({"GAL.ENABLED": True, **self.overrides})
        return thawed(layered(base, Layer.REQUIRED, values, f"The arm {self.name}"))


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise UserError(f"Cannot read the arm or sweep '{text}': {error}.") from error


def _with_named(arms: list[Arm], text: str) -> list[Arm]:
    """Add a named arm. `name vs other` starts from an earlier arm's settings, with GAL on, and is
    compared with it. That arm is then a baseline of its own."""
    title, colon, rest = text.partition(":")
    name, _, other = (part.strip() for part in title.partition(" vs "))
    if not (colon and name and rest.strip()):
        raise UserError(f"An arm is 'name: KEY VALUE ...', not '{text}'.")
    reference = next((arm for arm in arms if arm.name == (other or "baseline")), None)
    if reference is None:
        raise UserError(f"The arm {name} is compared with {other}, which is no earlier arm.")
    overrides = {k: v for k, v in reference.overrides.items() if k != "GAL.ENABLED"}
    is_new_baseline = reference.name not in ("gal", "noise")
    kept = [replace(x, against=None) if x is reference and is_new_baseline else x for x in arms]
    return [*kept, Arm(name, overrides | pairs(_words(rest)), reference.name)]


def _swept(text: str) -> list[Arm]:
    """Return a sweep's arms. A key outside GAL changes the baseline too, so each value gets a
    baseline of its own."""
    key, *values = _words(text) or [""]
    if not values:
        raise UserError(f"A sweep is 'KEY VALUE VALUE ...', not '{text}'.")
    arms = []
    for value in values:
        arm = Arm(f"{key}={value}", {key: value}, sweep=(key, value))
        if not key.startswith("GAL."):
            arms.append(Arm(f"baseline {arm.name}", {key: value, "GAL.ENABLED": "False"}, None))
            arm = replace(arm, against=arms[-1].name)
        arms.append(arm)
    return arms


def build_arms(cfg: CfgNode) -> list[Arm]:
    arms = [Arm("baseline", {"GAL.ENABLED": "False"}, None), Arm("gal", {})]
    if cfg.COMPARE.NOISE:
        arms.append(Arm("noise", {"GAL.HEAD": "normal"}))
    arms = reduce(_with_named, cfg.COMPARE.ARMS, arms)
    arms += [arm for sweep in cfg.COMPARE.SWEEPS for arm in _swept(sweep)]
    folders = [arm.folder.casefold() for arm in arms]
    for arm in arms:
        if folders.count(arm.folder.casefold()) > 1:
            raise UserError(f"Two arms are called {arm.name}, or nearly. Rename one.")
        if fixed := arm.overrides.keys() & _FIXED:
            raise UserError(f"The arm {arm.name} sets {min(fixed)}, which an arm cannot change.")
        arm.config(cfg)  # a mistyped key should not wait for that arm's turn
    return arms
