"""A run's score beside those of quick models on the same split."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path

from tabulate import tabulate

from gal_det.adapters.protocol import HasBaselines
from gal_det.builders.build import RunData
from gal_det.engine.folder import BASELINES
from gal_det.files import write_json
from gal_det.reporting.pages import PageTable, Section

log = logging.getLogger(__name__)

_Results = Mapping[str, float | None]
_TEXT = "scikit-learn's histogram gradient boosting and a linear model, on the same split"


def _table(own: _Results, others: Mapping[str, _Results]) -> PageTable:
    keys = list(own)[:3]  # the rest are per target
    rows = [
        [name, *("n/a" if found[key] is None else f"{found[key]:.5g}" for key in keys)]
        for name, found in {"this model": own, **others}.items()
    ]
    return PageTable(["model", *keys], rows)


def write_baselines(folder: Path, run: RunData, results: _Results) -> None:
    """Call it once the run is saved."""
    if not isinstance(run.adapter, HasBaselines):
        return
    try:
        found = run.adapter.baselines(run.train, run.test)
    except (ValueError, MemoryError) as error:
        return log.warning("The run is saved, but its baselines could not be fitted: %s", error)
    others = {name: evaluation.results for name, evaluation in found.items()}
    write_json(folder / BASELINES, others)
    table = _table(results, others)
    log.info("Beside %s:\n\n%s\n", _TEXT, tabulate(table.rows, table.header, disable_numparse=True))


def baseline_sections(folder: Path, results: _Results) -> list[Section]:
    if not (folder / BASELINES).exists():
        return []
    table = _table(results, json.loads((folder / BASELINES).read_text()))
    return [Section("Baselines", f"{_TEXT}.", table)]
