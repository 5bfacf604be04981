"""A run's `OUTPUT_DIR`. Only the main rank has one."""

import json
import logging
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout
from torch.utils.tensorboard import SummaryWriter

from gal_det import migrations, ownership
from gal_det.checkpoint import checkpoints
from gal_det.checkpoint.checkpoints import Checkpoint
from gal_det.data.reading.text import read_json, read_yaml
from gal_det.errors import UserError
from gal_det.files import write_json, write_text

log = logging.getLogger(__name__)

BEST, FINAL = "model_best.pth", "model_final.pth"
REPORT, BASELINES = "report.html", "baselines.json"
PLAN = "plan.json"
LOCK = ".lock"
_LOCK_SECONDS = 3  # the ranks of a killed run take a moment to go
STARTING = ".starting"  # is there while a new run has not stored its config yet
_FINDINGS = re.compile(
    r"report\.html|(results|baselines|detections|confusion_matrix)\.json"
    r"|(curves|samples|confusion_matrix|predicted_against_true)\.png"
)
_OUTPUTS = re.compile(
    rf"model_(\d{{7,}}|best|final)\.pth|last_checkpoint|config\.yaml|plan\.json|{_FINDINGS.pattern}"
)

MetricsRow = dict[str, float]  # a line of metrics.json


def read_metrics(folder: Path) -> list[MetricsRow]:
    path = folder / "metrics.json"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def _read_document(path: Path) -> object:
    return read_yaml(path) if path.suffix == ".yaml" else read_json(path)


class RunFolder:
    def __init__(self, path: Path, kept: int = 3) -> None:
        self.path, self.kept = path, kept
        self._metrics = path / "metrics.json"
        self._logs = self._metrics, path / "log.txt"
        self._lock: BaseFileLock | None = None
        self._board: SummaryWriter | None = None

    def numbered(self) -> dict[int, Path]:
        """Return the periodic checkpoints by their step, oldest first."""
        found = (
            (re.fullmatch(r"model_(\d{7,})", p.stem), p) for p in self.path.glob("model_*.pth")
        )
        return dict(sorted((int(name[1]) + 1, path) for name, path in found if name))

    def checkpoint_files(self) -> list[Path]:
        named = [self.path / name for name in (BEST, FINAL)]
        return [*self.numbered().values(), *filter(Path.exists, named)]

    def newest(self) -> tuple[Path, Checkpoint] | None:
        """Return the most advanced checkpoint that is whole."""
        numbered = self.numbered()
        final = self.path / FINAL
        damaged = []
        best: tuple[Path, Checkpoint] | None = None
        for step, path in [(math.inf, final), *reversed(numbered.items())]:
            # A finished run that was then extended has numbered checkpoints past its final one.
            if path.exists() and (best is None or step > best[1]["step"]):
                try:
                    content = checkpoints.load(path)
                except checkpoints.DamagedError:
                    log.warning("%s is damaged; falling back to the checkpoint before it", path)
                    damaged.append(path)
                    continue
                if "training" not in content:
                    raise UserError(f"{path} holds only weights; start from it with MODEL.WEIGHTS.")
                best = path, content
        if best is None and damaged:
            raise UserError(
                f"Every checkpoint in {self.path} is damaged. Restore one, or start again with"
                " --overwrite."
            )
        return best

    def lock(self) -> None:
        """Keep other runs out until `close`, or until this process ends, however it does."""
        lock = FileLock(self.path / LOCK, timeout=_LOCK_SECONDS, thread_local=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            (self.path / LOCK).touch()
            with suppress(NotImplementedError):  # a network file system without locks
                lock.acquire()
        except Timeout:
            raise UserError(
                f"Another run is using {self.path}. Choose another OUTPUT_DIR."
            ) from None
        except OSError as error:
            raise UserError(
                f"OUTPUT_DIR: cannot write in {self.path}: {error.strerror}."
            ) from error
        self._lock = lock
        ownership.hold(self.path)

    def _board_files(self) -> list[Path]:
        return [*self.path.glob("tensorboard/events.out.tfevents.*")]

    def adopt_earlier(self) -> None:
        """Adopt the files of a run that has no record of them, as from an earlier release. Only
        those count that one of its checkpoints vouches for."""
        if (self.path / ownership.RECORD).exists():
            return
        last = None
        for path in self.checkpoint_files():
            with suppress(UserError):
                if (content := checkpoints.load(path)).keys() >= {"config", "training"}:
                    ownership.adopt([path])
                    last = content
        if not last:
            return
        findings = [path for path in self.path.iterdir() if _FINDINGS.fullmatch(path.name)]
        ownership.adopt(migrations.unrecorded_files(last, self.path, findings, _read_document))
        for path in filter(Path.is_file, (*self._logs, *self._board_files())):
            ownership.note(path, ownership.GROWING)

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Leave a sign in the folder if a new run is stopped or killed meanwhile."""
        (self.path / STARTING).touch()
        try:
            yield
        except UserError:
            self.has_started()
            raise
        self.has_started()

    def has_started(self) -> None:
        (self.path / STARTING).unlink(missing_ok=True)

    def folds(self) -> list["RunFolder"]:
        return [RunFolder(path) for path in sorted(self.path.glob("folds/*/")) if path.is_dir()]

    def remove_checkpoints(self) -> None:
        made_from_them = self.path / "last_checkpoint", self.path / "model_quick.onnx"
        for path in (*self.checkpoint_files(), *made_from_them):
            ownership.discard(path)

    def keep_final_weights(self) -> None:
        """Remove all that only resuming needs, from a finished run."""
        content = checkpoints.load(self.path / FINAL)
        del content["training"]
        checkpoints.save(self.path / FINAL, content)
        for path in (*self.numbered().values(), self.path / BEST):
            ownership.discard(path)

    def clear(self) -> None:
        """Remove what an earlier run left, and nothing else."""
        self.remove_checkpoints()
        for path in filter(ownership.is_ours, self._board_files()):
            path.unlink()

    def rewind(self, metrics_size: int) -> None:
        """Forget what was logged after the checkpoint that the run goes on from."""
        if not metrics_size:
            ownership.make_room(self._metrics)
        elif self.metrics_size() > metrics_size and not ownership.is_ours(self._metrics):
            aside = ownership.copy_aside(self._metrics)
            log.warning("%s was changed, so it is kept as %s", self._metrics, aside.name)
        ownership.note(self._metrics, ownership.GROWING)
        if self.metrics_size() > metrics_size:
            os.truncate(self._metrics, metrics_size)
        for name in ("results.json", REPORT, BASELINES):
            ownership.discard(self.path / name)
        for path in self.path.glob(".*.partial"):
            if _OUTPUTS.fullmatch(path.stem[1:]):
                path.unlink(missing_ok=True)

    def metrics_size(self) -> int:
        return self._metrics.stat().st_size if self._metrics.exists() else 0

    def log(self, row: Mapping[str, float | None]) -> None:
        row = {k: v for k, v in row.items() if v is not None and math.isfinite(v)}
        try:
            with self._metrics.open("a") as file:
                file.write(json.dumps(row, sort_keys=True) + "\n")
        except OSError as error:
            raise UserError(
                f"Cannot write {self._metrics}: {error.strerror}. Free some space, then --resume."
            ) from error
        if self._board is None:  # it forgets the events from this step on
            before = set(self._board_files())
            if (self.path / "tensorboard").is_file():
                ownership.make_room(self.path / "tensorboard")
            self._board = SummaryWriter(self.path / "tensorboard", purge_step=row["iteration"])
            for path in set(self._board_files()) - before:
                ownership.note(path, ownership.GROWING)
        for key, value in row.items():
            if key != "iteration":
                self._board.add_scalar(key, value, row["iteration"])

    def save(self, content: Checkpoint, name: str | None = None) -> None:
        """Save a checkpoint. Without a name it is numbered, as in Detectron2, by the last step
        counted from 0."""
        name = name or f"model_{content['step'] - 1:07d}.pth"
        checkpoints.save(self.path / name, content)
        if name != BEST:
            write_text(self.path / "last_checkpoint", name)
            # Those past this step are damaged, and must not crowd out the good ones.
            good = [path for step, path in self.numbered().items() if step <= content["step"]]
            for path in filter(ownership.is_ours, good[: -self.kept]):
                path.unlink()

    def restore_finished(self, results: dict[str, float | None]) -> None:
        """Write what a finished run's folder lacks, as after a kill in its last moment."""
        last = self.path / "last_checkpoint"
        if not last.exists() or last.read_bytes() != FINAL.encode():
            write_text(last, FINAL)
        if not (self.path / "results.json").exists():
            write_json(self.path / "results.json", results)

    def close(self) -> None:
        if self._board is not None:
            self._board.close()
        if self._lock is not None:
            with suppress(OSError):  # a full disk has been told of
                ownership.seal([self._metrics, *self._board_files()])
            ownership.release(self.path)
            self._lock.release()
