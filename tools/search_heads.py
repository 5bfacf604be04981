#!/usr/bin/env python3
"""Shows what GAL's head does to a classifier on frozen features, or looks for a better head.

It uses the training images alone. The same command again goes on where it stopped.
docs/results.md has the figures.
"""

import argparse
import json
import multiprocessing
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
from head_search import diagnosis, tuning, variants
from head_search.probe import Probe
from tabulate import tabulate

from gal_det.config.stored import as_plain
from gal_det.config.written import load_config
from gal_det.engine import cores
from gal_det.errors import UserError
from gal_det.files import write_json

Source = tuple[str, tuple[str, ...], Path]  # a config file, its overrides and the output folder


@cache
def probe_of(source: Source) -> Probe:
    """Once in each process."""
    name, overrides, output = source
    torch.set_num_threads(1)
    cores.keep_freed_memory()
    cfg, record = load_config(name, overrides), output / "config.json"
    if not record.exists():
        write_json(record, as_plain(cfg))
    elif json.loads(record.read_text()) != as_plain(cfg):
        raise UserError(f"{output} has runs of other data or settings. Choose another --output.")
    return Probe.of(cfg, output / "features.pt")


def top1(source: Source, run: tuning.Run) -> float:
    return probe_of(source).train(*run).top1


def cells(name: str, row: tuning.Row) -> dict[str, Any]:
    changed = row.setting._asdict().items() - row.setting._field_defaults.items()
    setting = ", ".join(f"{key} {x:.3g}" for key, x in sorted(changed) if key != "variant")
    gaps = {
        f"against {other}": "{:+.2f} ({:+.2f}, {:+.2f})".format(x["difference"], *x["interval"])
        for other, x in row.against.items()
    }
    return {"": name, "setting": setting, "top1": row.top1, **gaps, "passes": row.passes}


def search(source: Source, names: Sequence[str], seeds: int, jobs: int) -> dict[str, tuning.Row]:
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        train = partial(pool.map, partial(top1, source))
        journal = tuning.Journal(source[2] / "runs.jsonl", train)
        try:
            best = tuning.tune(journal.scores, tuning.grids(names))
            return tuning.confirm(journal.scores, best, names, seeds)
        finally:
            pool.shutdown(cancel_futures=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("diagnose", "search"))
    parser.add_argument("--config-file", default="studies/frozen_cifar100.yaml")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--seeds", type=int, help="10 to diagnose; 100 fresh ones after a search")
    parser.add_argument("--variants", nargs="+", choices=variants.NAMES, default=variants.NAMES)
    parser.add_argument("--jobs", type=int, default=1, help="runs at once, in a search")
    args = parser.parse_args()
    source = args.config_file, ("DATASETS.TRAIN", str(args.data.resolve())), args.output
    probe = probe_of(source)
    if args.part == "diagnose":
        rows = diagnosis.diagnose(probe, args.seeds or 10)
        write_json(args.output / "diagnosis.json", rows)
        print(tabulate([[key, *(row[key] for row in rows)] for key in rows[0]], floatfmt=".3g"))
    else:
        found = search(source, args.variants, args.seeds or 100, args.jobs)
        write_json(args.output / "search.json", {n: row._asdict() for n, row in found.items()})
        print(tabulate([cells(*item) for item in found.items()], "keys", floatfmt=".2f"))


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(str(error))
