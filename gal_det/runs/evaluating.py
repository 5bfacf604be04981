"""`--eval-only`."""

import logging
from functools import partial
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.protocol import Scores
from gal_det.config.data_options import read_splits
from gal_det.config.stored import as_yaml
from gal_det.engine.evaluation import evaluate
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.files import write_json, write_text
from gal_det.inference.predictor import restore
from gal_det.runs.report import write_report
from gal_det.runs.resume import as_earlier
from gal_det.runs.stages import run_folder
from gal_det.weights.needs import as_trained, with_pretrained
from gal_det.weights.sources import NO_FILE, StartingWeights, read_pretrained, read_weights

log = logging.getLogger(__name__)


def weights_to_evaluate(cfg: CfgNode, resume: bool) -> str:
    """`MODEL.WEIGHTS`; or the run's last checkpoint, with `--resume` or if that is no file."""
    last = Path(cfg.OUTPUT_DIR).expanduser() / "last_checkpoint"
    named = cfg.MODEL.WEIGHTS not in NO_FILE
    if last.is_file() and (resume or not named):
        return str(last.with_name(last.read_text().strip()))
    if not (named or cfg.MODEL.PRETRAINED):
        raise UserError(
            f"--eval-only needs a trained model, and {cfg.OUTPUT_DIR} has none. Set MODEL.WEIGHTS."
        )
    return cfg.MODEL.WEIGHTS if named else cfg.MODEL.PRETRAINED


def to_evaluate(
    cfg: CfgNode, resume: bool, weights: StartingWeights | None
) -> tuple[CfgNode, StartingWeights]:
    """The weights, unless they are those that were read already, and their final config."""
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
        splits = world.once_per_machine(partial(read_splits, cfg, test_only=True))
        feed, workers = adapter.feed(splits.test), cfg.DATALOADER.NUM_WORKERS
        path = folder.path if folder else None
        if path:
            start_log(path / "log.txt")
            if not (path / "config.yaml").exists():
                write_text(path / "config.yaml", as_yaml(cfg))
        evaluation = evaluate(adapter, model, feed, world, workers, pictures=path)
        if path:
            write_json(path / "results.json", evaluation.results)
        log.info("%s on %d test samples:\n\n%s\n", weights.source, len(feed.data), evaluation.text)
        if path:
            is_own = Path(weights.source).expanduser().resolve().parent == path.resolve()
            write_report(cfg, path, adapter, feed, evaluation, trained=is_own)
        return evaluation.results
