"""A comparison's runs: where each one lives, and what the finished ones found."""

from pathlib import Path
from typing import NamedTuple

from fvcore.common.config import CfgNode

from gal_det.adapters.own_model import given_builder
from gal_det.config.layers import Layer, layered
from gal_det.engine.folder import MetricsRow, read_metrics
from gal_det.study.arms import Arm
from gal_det.study.runner import DIVERGED, Job

_SEEDS_DRAWN = 5  # a short run's pictures take longer than its training


class Outcome(NamedTuple):
    rows: list[MetricsRow]
    figures: dict[str, float]  # of the model that the run ended with; none if it diverged


class Ledger:
    """Arms with the same settings share their runs. With a margin, there may be thousands of runs,
    so only the first seed's keep their models."""

    def __init__(self, cfg: CfgNode, arms: list[Arm], output: Path) -> None:
        self.arms, self._cfg, self._output = arms, cfg, output
        self._configs = {arm.name: arm.config(cfg) for arm in arms}
        self._owners = {
            name: next(arm for arm in arms if self._configs[arm.name] == own)
            for name, own in self._configs.items()
        }
        self._read: dict[Path, Outcome] = {}

    def seeds(self, count: int) -> range:
        return range(self._cfg.SEED, self._cfg.SEED + count)

    def _folder(self, arm: Arm, seed: int) -> Path:
        return self._output / "runs" / self._owners[arm.name].folder / f"seed_{seed}"

    def jobs(self, seed: int) -> list[Job]:
        number, jobs = seed - self._cfg.SEED, []
        keeps_model = number == 0 or not self._cfg.COMPARE.MARGIN
        for arm in self.arms:
            if self._owners[arm.name] is arm:
                own = {"SEED": seed, "OUTPUT_DIR": str(self._folder(arm, seed))}
                run = layered(self._configs[arm.name], Layer.REQUIRED, own)
                draws = keeps_model and number < _SEEDS_DRAWN
                jobs.append(
                    Job(f"{arm.name}, seed {seed}", run, keeps_model, draws, given_builder())
                )
        return jobs

    def _outcome(self, folder: Path) -> Outcome:
        if folder not in self._read:
            rows = read_metrics(folder)
            split = f"{self._cfg.COMPARE.SPLIT}/"
            last = {} if (folder / DIVERGED).exists() else rows[-1]
            figures = {k.removeprefix(split): v for k, v in last.items() if k.startswith(split)}
            self._read[folder] = Outcome(rows, figures)
        return self._read[folder]

    def outcomes(self, count: int) -> dict[str, list[Outcome]]:
        """Return each arm's outcomes for the first `count` seeds, which must be done."""
        return {
            arm.name: [self._outcome(self._folder(arm, seed)) for seed in self.seeds(count)]
            for arm in self.arms
        }
