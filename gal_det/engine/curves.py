"""The picture of a run's metrics."""

from pathlib import Path

from gal_det.engine.folder import read_metrics
from gal_det.reporting import pictures


def draw_curves(folder: Path, metric: str) -> None:
    rows = read_metrics(folder)
    wanted = {
        "training loss": ["total_loss"],
        metric: [f"val/{metric}", f"test/{metric}", f"bbox/{metric}"],
        "validation loss": ["val/loss", "test/loss"],
        "learning rate": ["lr"],
        "GAL: |remainder|": ["gal/remainder"],
        "GAL: cosine of v and the gradient": ["gal/cosine"],
        "GAL: acceptance rate": ["gal/acceptance"],
        "GAL: head movement (1 − cosine)": ["gal/head_movement"],
    }
    logged = {key for row in rows for key in row}
    wanted = {
        title: found
        for title, keys in wanted.items()
        if (found := [k for k in keys if k in logged])
    }
    if not wanted:
        return
    with pictures.figure(len(wanted), 4, (3.6, 2.7)) as (canvas, panels):
        for axes, (title, keys) in zip(panels, wanted.items(), strict=True):
            for key in keys:
                points = [(row["iteration"] + 1, row[key]) for row in rows if key in row]
                marker = "o" if len(points) < 30 else None
                axes.plot(*zip(*points, strict=True), marker=marker, ms=4, label=key.split("/")[0])
            axes.set(xlabel="step", xlim=(0, 1.03 * (rows[-1]["iteration"] + 1)))
            axes.set_title(title, size=10)
            if keys[0].startswith(("val/", "test/")):
                axes.legend(frameon=False)
            if keys[0] in ("gal/remainder", "gal/head_movement"):
                pictures.log_scale(axes.yaxis)
        pictures.save_figure(canvas, folder / "curves.png")
