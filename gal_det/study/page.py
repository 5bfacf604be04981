"""`report.html`: one file, with its figures inside."""

from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure

from gal_det.config.stored import as_yaml
from gal_det.engine.folder import MetricsRow
from gal_det.reporting import pages, pictures
from gal_det.reporting.pages import PageTable, Picture, Section
from gal_det.study import summary
from gal_det.study.sequential import EQUIVALENT
from gal_det.study.statistics import BETTER, WORSE, ArmResult, Comparison

Curves = dict[str, list[list[MetricsRow]]]  # per arm and seed

_VERDICT_COLOURS = {
    EQUIVALENT: pictures.COLOURS[0],
    WORSE: pictures.COLOURS[1],
    BETTER: pictures.COLOURS[2],
}


def _image(canvas: Figure, title: str, caption: str) -> Section:
    return Section(title, caption, pictures=[Picture.of_figure(canvas)])


def _seed_gaps(result: Comparison, arm: ArmResult) -> list[float]:
    pairs = zip(arm["values"], result["arms"][arm["against"]]["values"], strict=True)
    return [a - b for a, b in pairs if a is not None and b is not None]


def _half_width(arms: list[ArmResult], margin: float) -> float:
    """Return half the width of the forest plot. An arm that is far out must not squeeze the others
    into a line."""
    near = [arm for arm in arms if abs(arm["difference"] or 0) < 5 * margin]
    ends = [abs(end) for arm in near for end in arm["interval"] or ()]
    return 1.15 * min(max([1.5 * margin, *ends]), 8 * margin)


def _forest(result: Comparison) -> Section:
    arms = {name: arm for name, arm in result["arms"].items() if "verdict" in arm}
    margin = result.get("margin")
    edge = _half_width(list(arms.values()), margin) if margin else np.inf
    with pictures.figure(1, 1, (9, 1 + 0.35 * len(arms))) as (canvas, (axes,)):
        axes.axvline(0, color="black", lw=0.8)
        if margin:
            axes.axvspan(-margin, margin, color="#e3f1e3", zorder=0)
            axes.set_xlim(-edge, edge)
        for row, arm in enumerate(arms.values()):
            colour = _VERDICT_COLOURS.get(arm["verdict"], "#555")
            mean = arm["difference"]
            gaps = [] if margin else _seed_gaps(result, arm)
            axes.plot(gaps, [row] * len(gaps), "o", color="#999", ms=4, alpha=0.6)
            if arm["interval"]:
                axes.plot(arm["interval"], [row, row], color=colour, lw=2)
            if mean is not None and abs(mean) < edge:
                axes.plot(mean, row, "D", color=colour)
            elif mean is not None:
                text, side = (f"{mean:+.3g} →", "right") if mean > 0 else (f"← {mean:+.3g}", "left")
                place = np.sign(mean) * 0.99 * edge, row
                axes.text(*place, text, ha=side, va="center", color=colour, backgroundcolor="white")
            verdict = summary.verdict_of(arm)
            beside = axes.get_yaxis_transform()
            axes.text(1.02, row, verdict, color=colour, va="center", transform=beside)
        axes.set_yticks(range(len(arms)), list(arms))
        side = "right" if result["higher_is_better"] else "left"
        axes.set(
            ylim=(len(arms) - 0.5, -0.5), xlabel=f"change in {result['metric']} ({side} is better)"
        )
        rest = f"The band is the margin, ±{margin:g}." if margin else "Each seed is a grey dot."
        caption = f"Each arm's mean difference from its baseline, with its 95% interval. {rest}"
        return _image(canvas, "Paired differences", caption)


def _training(result: Comparison, curves: Curves) -> Section:
    logged = {key for runs in curves.values() for rows in runs for row in rows for key in row}
    split = "val" if "val/loss" in logged else "test"
    panels = {
        f"{split}/loss": f"validation loss ({split} split)",
        f"{split}/{result['metric']}": f"{result['metric']} ({split} split)",
        "gal/remainder": "|remainder|",
        "gal/cosine": "cosine of v and the gradient",
        "gal/acceptance": "acceptance rate",
        "gal/improved": "improved samples (share)",
    }
    shown = [name for name, arm in result["arms"].items() if not arm["sweep"]][
        : len(pictures.COLOURS)
    ]
    with pictures.figure(len(panels), 3, (3.5, 2.9)) as (canvas, all_axes):
        for axes, (key, title) in zip(all_axes, panels.items(), strict=True):
            for index, name in enumerate(shown):
                at_step = defaultdict(list)
                for row in (row for rows in curves[name] for row in rows if key in row):
                    at_step[row["iteration"] + 1].append(row[key])
                steps = sorted(at_step)
                style = {"color": pictures.COLOURS[index], "ls": ("-", "--", ":")[index % 3]}
                marker = "o" if len(steps) < 12 else None
                means = [np.mean(at_step[step]) for step in steps]
                axes.plot(steps, means, marker=marker, ms=3, label=name, **style)
            axes.set_title(title, size=10)
            axes.set_xlabel("step")
            if key.endswith(("remainder", "loss")):
                pictures.log_scale(axes.yaxis)
            if key.endswith(("acceptance", "improved")):
                axes.set_ylim(-0.03, 1.03)
        canvas.legend(all_axes[0].lines, shown, loc="outside lower center", ncols=5, frameon=False)
        caption = "Means over the seeds. A sample is improved if g gives it a lower loss than ∇."
        return _image(canvas, "Training", caption)


def _sweeps(result: Comparison) -> Section | None:
    sweeps = defaultdict(list)
    for arm in result["arms"].values():
        if arm["sweep"]:
            sweeps[arm["sweep"][0]].append((arm["sweep"][1], arm))
    if not sweeps:
        return None
    with pictures.figure(len(sweeps), 3, (3.5, 3)) as (canvas, panels):
        for axes, (key, arms) in zip(panels, sweeps.items(), strict=True):
            axes.axhline(0, color="black", lw=0.8)
            for position, (_, arm) in enumerate(arms):
                if arm["interval"] and arm["difference"] is not None:
                    half = arm["interval"][1] - arm["difference"]
                    style = {"fmt": "D", "capsize": 4, "color": pictures.COLOURS[0]}
                    axes.errorbar(position, arm["difference"], half, **style)
            axes.set_xticks(range(len(arms)), [value for value, _ in arms])
            axes.set(
                xlabel=key, ylabel=f"change in {result['metric']}", xlim=(-0.5, len(arms) - 0.5)
            )
        return _image(canvas, "Sweeps", "The difference from the baseline, with its 95% interval.")


def render(result: Comparison, curves: Curves) -> str:
    headers, rows = summary.table(result)
    config = as_yaml(result["config"])
    sections = [
        _forest(result),
        Section(
            "The arms", summary.legend(result), PageTable(headers, rows, words=[len(headers) - 1])
        ),
        _training(result, curves),
        _sweeps(result),
    ]
    shown = [section for section in sections if section]
    return pages.render("Did GAL help?", result["verdict"], [], shown, config)
