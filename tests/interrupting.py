"""Stopping a run at a chosen moment."""

import os
import signal
import time
from pathlib import Path

import psutil

from gal_det.engine import learner


def wait_for_checkpoint(process, folder):
    """Until the running process has saved one more."""
    before = set(Path(folder).glob("model_0*"))
    while not set(Path(folder).glob("model_0*")) - before:
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.005)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def interrupt_at(monkeypatch, step, number=signal.SIGTERM):
    """Sends this process a signal during one step of the next run."""
    original = learner.Learner.step

    def stepping(self, at, *rest):
        if at + 1 == step:
            monkeypatch.setattr(learner.Learner, "step", original)
            os.kill(os.getpid(), number)
        return original(self, at, *rest)

    monkeypatch.setattr(learner.Learner, "step", stepping)
