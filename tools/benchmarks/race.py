"""Timing contenders in turn, each in a process of its own."""

import multiprocessing
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gal_det.engine.cores import keep_freed_memory

Work = Callable[[], Any]
SetUp = Callable[[], Work]


@dataclass
class Lap:
    seconds: list[float] = field(default_factory=list)
    peak_mb: float = 0.0
    result: Any = None  # of the last call

    def summary(self) -> dict[str, float]:
        return {"seconds": float(np.median(self.seconds)), "peak_mb": self.peak_mb}


def timed(work: Work) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def peak_mb() -> float:
    """Linux only. `getrusage` would count the parent's peak from before the exec."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _serve(set_up: SetUp, pipe: Any) -> None:
    keep_freed_memory()  # what our command line does; the peers get it too
    work = set_up()
    pipe.send(None)
    while pipe.recv():
        pipe.send((*timed(work), peak_mb()))


def race(contenders: dict[str, SetUp], rounds: int, warm_up: int = 2) -> dict[str, Lap]:
    """Only one runs at a time, and the order turns round each round."""
    context = multiprocessing.get_context("spawn")
    pipes, processes = {}, []
    for name, set_up in contenders.items():
        pipes[name], theirs = context.Pipe()
        processes.append(context.Process(target=_serve, args=(set_up, theirs), daemon=True))
        processes[-1].start()
        theirs.close()
    for pipe in pipes.values():
        pipe.recv()
    laps = {name: Lap() for name in contenders}
    for number in range(-warm_up, rounds):
        for name in list(pipes)[:: 1 if number % 2 else -1]:
            time.sleep(0.05)  # the last contender's threads spin for a moment
            pipes[name].send(True)
            seconds, laps[name].result, laps[name].peak_mb = pipes[name].recv()
            laps[name].seconds += [seconds] * (number >= 0)
    for pipe, process in zip(pipes.values(), processes, strict=True):
        pipe.send(False)
        process.join()
    return laps


def spread(key: str, values: Any) -> dict[str, Any]:
    low, median, high = np.percentile(values, [25, 50, 75]).tolist()
    return {key: median, f"{key}_quartiles": [low, high]}


def ratio(key: str, above: Lap, below: Lap) -> dict[str, Any]:
    """The median and the quartiles of each round's ratio of times."""
    return spread(key, np.divide(above.seconds, below.seconds))
