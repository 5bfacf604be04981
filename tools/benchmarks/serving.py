"""`gal-det serve` against `Predictor` itself, and its memory over many requests."""

import http.client
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import psutil
from PIL import Image

from benchmarks.predicting import ROOT, cpu_seconds
from benchmarks.race import spread, timed
from gal_det import Predictor
from gal_det.data.images import digits
from gal_det.engine.cores import keep_freed_memory

_IN_A_ROUND, _CLIENTS = 64, 32
_FOR_MEMORY = 10_000


def _ask(host: str, photo: bytes, count: int) -> None:
    with closing(http.client.HTTPConnection(host)) as connection:
        for _ in range(count):
            connection.request("POST", "/v1/predict", photo)
            answer = connection.getresponse()
            content = answer.read()
            if answer.status != 200:
                raise RuntimeError(f"A request was lost: {content!r}")


def _ask_together(host: str, photo: bytes, count: int) -> None:
    with ThreadPoolExecutor(_CLIENTS) as pool:
        list(pool.map(partial(_ask, host, photo), [count // _CLIENTS] * _CLIENTS))


def _figures(run: Path, photo: bytes, host: str, pid: int, rounds: int) -> dict[str, Any]:
    keep_freed_memory()
    predictor = Predictor(run)
    contenders = (
        lambda: [predictor(photo) for _ in range(_IN_A_ROUND)],
        partial(_ask, host, photo, _IN_A_ROUND),
        partial(_ask_together, host, photo, _IN_A_ROUND),
    )
    laps = [[timed(work)[0] for work in contenders] for _ in range(rounds + 1)]
    own, alone, together = np.transpose(laps[1:])
    before = psutil.Process(pid).memory_info().rss
    _ask_together(host, photo, _FOR_MEMORY + _CLIENTS)
    return {
        "serve_predictor_ms": 1000 * np.median(own) / _IN_A_ROUND,
        **spread("serve_rate_ratio_1_client", own / alone),
        **spread(f"serve_rate_ratio_{_CLIENTS}_clients", own / together),
        "serve_memory_ratio": psutil.Process(pid).memory_info().rss / before,
    }


def measure(rounds: int) -> dict[str, Any]:
    """Serve the plan's quick model, which is the hardest to keep up with."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        digits.write_scenes(folder / "scenes", train=8, test=2)
        Image.open(folder / "scenes/test/00001.png").resize((640, 480)).save(folder / "photo.jpg")
        keys = ["PLAN.START", "imagenet", "INPUT.FRAME", "320,256", "SOLVER.MAX_ITER", "2"]
        cpu_seconds("train", "--data", folder / "scenes", *keys, "OUTPUT_DIR", folder / "run")
        command = [sys.executable, "-m", "gal_det", "serve", str(folder / "run"), "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as server:
            try:
                assert server.stdout
                host = urlsplit(server.stdout.readline().split()[1]).netloc
                photo = (folder / "photo.jpg").read_bytes()
                return _figures(folder / "run", photo, host, server.pid, rounds)
            finally:
                server.terminate()
