"""`report.html`: one file, with its figures inside."""

import base64
import io
from collections import defaultdict
from html import escape
from typing import Any

import numpy as np
import yaml

from gal_det.adapters import pictures
from gal_det.study import summary

Curves = dict[str, list[list[dict[str, Any]]]]  # per arm and seed, the lines of metrics.json

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1180px; margin: 2em auto;
  padding: 0 1em }
.verdict { font-size: 1.15em; background: #eef3f8; border-left: 4px solid #1f77b4;
  padding: .7em 1em }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9em }
th, td { padding: .3em .6em; border-bottom: 1px solid #ddd; text-align: right }
td { white-space: nowrap }
:is(th, td):is(:first-child, :last-child) { text-align: left; white-space: normal }
img { max-width: 100% }
small { color: #555 }
"""


def _image(canvas: Any, title: str, caption: str) -> str:
    png = io.BytesIO()
    canvas.savefig(png, format="png")
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    title, caption = escape(title), escape(caption)
    return f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="{source}">'


def _differences(result: dict[str, Any]) -> str:
    arms = {name: arm for name, arm in result["arms"].items() if "verdict" in arm}
    with pictures.figure(1, 1, (9, 1 + 0.35 * len(arms))) as (canvas, (axes,)):
        axes.axvline(0, color="black", lw=0.8)
        for row, arm in enumerate(arms.values()):
            pairs = zip(arm["values"], result["arms"][arm["against"]]["values"], strict=True)
            gaps = [a - b for a, b in pairs if a is not None and b is not None]
            axes.plot(gaps, [row] * len(gaps), "o", color="#999", ms=4, alpha=0.6)
            if arm["interval"]:
                axes.plot(arm["interval"], [row, row], color=pictures.COLOURS[0], lw=2)
                axes.plot(arm["difference"], row, "D", color=pictures.COLOURS[0])
        axes.set_yticks(range(len(arms)), list(arms))
        side = "right" if result["higher_is_better"] else "left"
        axes.set(
            ylim=(len(arms) - 0.5, -0.5), xlabel=f"change in {result['metric']} ({side} is better)"
        )
        return _image(
            canvas,
            "Paired differences",
            "Each seed in grey; the mean and its 95% interval in blue.",
        )


def _training(result: dict[str, Any], curves: Curves) -> str:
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
                axes.plot(
                    steps,
                    [np.mean(at_step[s]) for s in steps],
                    marker=marker,
                    ms=3,
                    label=name,
                    **style,
                )
            axes.set_title(title, size=10)
            axes.set_xlabel("step")
            if key.endswith(("remainder", "loss")):
                pictures.log_scale(axes.yaxis)
            if key.endswith(("acceptance", "improved")):
                axes.set_ylim(-0.03, 1.03)
        canvas.legend(all_axes[0].lines, shown, loc="outside lower center", ncols=5, frameon=False)
        caption = "Means over the seeds. A sample is improved if g gives it a lower loss than ∇."
        return _image(canvas, "Training", caption)


def _sweeps(result: dict[str, Any]) -> str:
    sweeps = defaultdict(list)
    for arm in result["arms"].values():
        if arm["sweep"]:
            sweeps[arm["sweep"][0]].append(arm)
    if not sweeps:
        return ""
    with pictures.figure(len(sweeps), 3, (3.5, 3)) as (canvas, panels):
        for axes, (key, arms) in zip(panels, sweeps.items(), strict=True):
            axes.axhline(0, color="black", lw=0.8)
            for position, arm in enumerate(arms):
                if arm["interval"]:
                    half = arm["interval"][1] - arm["difference"]
                    axes.errorbar(
                        position,
                        arm["difference"],
                        half,
                        fmt="D",
                        capsize=4,
                        color=pictures.COLOURS[0],
                    )
            axes.set_xticks(range(len(arms)), [arm["sweep"][1] for arm in arms])
            axes.set(
                xlabel=key, ylabel=f"change in {result['metric']}", xlim=(-0.5, len(arms) - 0.5)
            )
        return _image(canvas, "Sweeps", "The difference from the baseline, with its 95% interval.")


def render(result: dict[str, Any], curves: Curves) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    headers, rows = summary.table(result)
    config = yaml.safe_dump(
        result["config"], sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>Did GAL help?</title>',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<style>{_STYLE}</style><h1>Did GAL help?</h1>",
            f'<p class="verdict">{escape(result["verdict"])}</p>',
            f'<div class="wide"><table>{line("th", headers)}',
            *(line("td", row) for row in rows),
            f"</table></div><p><small>{escape(summary.LEGEND)}</small></p>",
            _differences(result),
            _training(result, curves),
            _sweeps(result),
            "<details><summary>Config</summary>",
            f'<pre class="wide">{escape(config)}</pre></details></html>',
        ]
    )
