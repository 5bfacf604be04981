"""`--eval-only`."""

import logging
from contextlib import suppress
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.checkpoint.needs import as_trained, with_pretrained
from gal_det.checkpoint.sources import NO_FILE, StartingWeights, read_pretrained, read_weights
from gal_det.config.layers import Layer, flatten, layered
from gal_det.config.stored import as_yaml
from gal_det.config.written import load_config
from gal_det.engine.evaluator import evaluate
from gal_det.engine.folder import FINAL, REPORT
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.evaluation.results import Scores
from gal_det.files import new_evaluation_folder, write_json, write_text
from gal_det.inference.backends.pytorch import restore
from gal_det.ownership import copy_aside, is_ours
from gal_det.plan.plan import Plan
from gal_det.runs.output import run_folder
from gal_det.runs.report import write_report
from gal_det.runs.resume import as_earlier
from gal_det.runs.supplies import Supplies

log = logging.getLogger(__name__)


def weights_to_evaluate(cfg: CfgNode, resume: bool) -> str:
    """Return `MODEL.WEIGHTS`. With `--resume`, or if that is no file, return the run's last
    checkpoint."""
    last = Path(cfg.OUTPUT_DIR).expanduser() / "last_checkpoint"
    named = cfg.MODEL.WEIGHTS not in NO_FILE
    if last.is_file() and (resume or not named):
        return str(last.with_name(last.read_text().strip()))
    if not (named or cfg.MODEL.PRETRAINED):
        raise UserError(
            f"--eval-only needs a trained model, and {cfg.OUTPUT_DIR} has none. Set MODEL.WEIGHTS."
        )
    return cfg.MODEL.WEIGHTS if named else cfg.MODEL.PRETRAINED


def _only_evaluated(folder: Path) -> bool:
    return is_ours(folder / "config.yaml") and not (folder / "metrics.json").exists()


def beside_the_run(cfg: CfgNode, resume: bool, is_named: bool) -> CfgNode:
    """Choose where an evaluation writes. A training run's results are its final model's, on its own
    test split. Other scores go into a new folder inside its own. If the user named the folder, its
    results are copied aside."""
    folder = Path(cfg.OUTPUT_DIR).expanduser()
    if not ((folder / "metrics.json").exists() and (folder / "config.yaml").exists()):
        return cfg
    source = Path(weights_to_evaluate(cfg, resume)).expanduser()
    final = folder / FINAL
    with suppress(UserError, OSError):
        stored = load_config(folder / "config.yaml")
        then = flatten(stored)
        now = flatten(as_earlier(cfg, stored))
        keys = (key for key in then if key.startswith(("DATASETS.", "INPUT.", "TEST.DETECTIONS")))
        if source.samefile(final) and all(then[key] == now[key] for key in keys):
            return cfg
    if is_named:
        for path in filter(Path.is_file, (folder / "results.json", folder / REPORT)):
            log.info("%s is kept as %s", path, copy_aside(path))
        return cfg
    place = new_evaluation_folder(folder)
    log.info("%s keeps its own results. These go to %s", folder, place)
    weights = weights_to_evaluate(cfg, resume)
    return layered(cfg, Layer.REQUIRED, {"OUTPUT_DIR": place, "MODEL.WEIGHTS": weights})


def to_evaluate(
    cfg: CfgNode, resume: bool, weights: StartingWeights | None
) -> tuple[CfgNode, StartingWeights]:
    """Return the weights, unless they are those that were read already, and their final config."""
    source = weights_to_evaluate(cfg, resume)
    if not weights or weights.source != source:
        weights = (read_pretrained if source == cfg.MODEL.PRETRAINED else read_weights)(source)
    cfg = with_pretrained(cfg, weights.config)
    if weights.kind == "checkpoint" and weights.stored and weights.stored["TASK"] == cfg.TASK:
        cfg = as_earlier(cfg, weights.stored)
    return as_trained(cfg, weights), weights


def evaluate_only(
    cfg: CfgNode, world: World, *, resume: bool = False, weights: StartingWeights | None = None
) -> Scores:
    cfg, weights = to_evaluate(cfg, resume, weights)
    with run_folder(cfg, world) as (folder, start_log):
        adapter, model = restore(cfg, weights, world.device)
        splits = Supplies().splits(cfg, weights, world, test_only=True)
        dataset = adapter.dataset(splits.test)
        workers = cfg.DATALOADER.NUM_WORKERS
        path = folder.path if folder else None
        if path:
            start_log(path / "log.txt")
            if not (path / "config.yaml").exists() or _only_evaluated(path):
                write_text(path / "config.yaml", as_yaml(cfg))
        evaluation = evaluate(adapter, model, dataset, world, workers, pictures=path)
        if path:
            write_json(path / "results.json", evaluation.results)
        log.info(
            "%s on %d test samples:\n\n%s\n", weights.source, len(dataset.data), evaluation.text
        )
        if path:
            log.info("The results are in %s", path)
            is_own = Path(weights.source).expanduser().resolve().parent == path.resolve()
            write_report(
                cfg, Plan.of(weights.plan), path, adapter, dataset, evaluation, is_own, splits
            )
        return evaluation.results
