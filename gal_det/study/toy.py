"""The paper's toy surface: five optimizers' paths, with and without GAL."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gal_det.data.reading.text import Document
from gal_det.engine.solver import Solver
from gal_det.files import write_json
from gal_det.gal import GAL
from gal_det.reporting import pictures

START = (0.75, 1.0)


class Descent(NamedTuple):
    solver: Solver
    alpha: float
    beta: float
    steps: int


RECIPES = {
    "Gradient descent": Descent(Solver("sgd", 0.1), 0.2, 1, 100),
    "RMSProp": Descent(Solver("rmsprop", 0.02, eps=0.1), 0.3, 1, 150),
    "Adam": Descent(Solver("adam", 0.02, betas=(0.8, 0.999), eps=0.1), 0.4, 0.1, 250),
    "Lookahead": Descent(Solver("sgd", 0.01, lookahead=(5, 0.5)), 0.1, 1, 600),
    "AdaBound": Descent(Solver("adabound", 0.4, final_lr=0.02, gamma=0.5), 0.5, 1, 300),
}


def surface(points: Tensor) -> Tensor:
    x, y = points.unbind(-1)
    return -(x * x).sin() * (3 * y * y).cos() * (-((x * y) ** 2)).exp() - (-((x + y) ** 2)).exp()


def descend(recipe: Descent, seed: int | None) -> Tensor:
    """Return the (steps + 1, 2) path. `seed` is the head's; None is the run without GAL."""
    point = nn.Parameter(torch.tensor(START))
    gal = GAL(surface, 2, (64, 24), recipe.alpha, recipe.beta, seed=seed or 0)
    optimizer = recipe.solver.build([("point", point)], gal.parameters())
    gal.bind(optimizer).train(seed is not None)
    path = [point.detach().clone()]
    for _ in range(recipe.steps):
        point.grad = None
        gal.zero_grad()
        gal(point).backward()
        optimizer.step()
        path.append(point.detach().clone())
    return torch.stack(path)


def run_toy(output: Path, seeds: int) -> dict[str, Document]:
    """Write `toy.png` and `toy.json`, with the final and the mean loss along each path."""
    paths = {name: [descend(r, s) for s in (None, *range(seeds))] for name, r in RECIPES.items()}
    everywhere = torch.cat([path for own in paths.values() for path in own])
    spans = zip(everywhere.amin(0) - 0.3, everywhere.amax(0) + 0.3, strict=True)
    xs, ys = (torch.linspace(low, high, 120) for low, high in spans)
    heights = surface(torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1))
    results = {}
    with pictures.figure(10, 5, (3.0, 2.9)) as (canvas, panels):
        for above, below, (name, own) in zip(panels[:5], panels[5:], paths.items(), strict=True):
            above.contourf(xs, ys, heights, 20, cmap="Greys_r", alpha=0.6)
            losses = [surface(path).numpy() for path in own]
            for index in (*range(1, len(own)), 0):
                style = {"color": pictures.COLOURS[index > 0], "lw": 1 if index else 2}
                above.plot(*own[index].T, **style)
                below.plot(losses[index], **style)
            above.plot(*START, "ko", ms=4)
            above.set(title=name, xlabel="x", ylabel="y")
            below.set(xlabel="step", ylabel="loss")
            each = [{"final": float(x[-1]), "mean": float(np.mean(x))} for x in losses]
            results[name] = {"plain": each[0], "gal": each[1:]}
        labels = ["without GAL", f"with GAL ({seeds} seeds)"]
        canvas.legend(
            [below.lines[-1], below.lines[0]],
            labels,
            loc="outside lower center",
            ncols=2,
            frameon=False,
        )
        pictures.save_figure(canvas, output / "toy.png")
    write_json(output / "toy.json", results)
    return results
