"""The runs of studies/frozen_cifar*.yaml with SGD, without files, and with any head.

Each seed holds out another fifth of the training images, so that a variant cannot win by suiting
one validation split. No test image is scored.
"""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from fvcore.common.config import CfgNode
from torch import Tensor, nn

from gal_det import GAL
from gal_det.adapters.feature_cache import FeatureCache
from gal_det.adapters.features import Features
from gal_det.adapters.row_losses import CrossEntropy
from gal_det.builders import build
from gal_det.builders.build import prepare
from gal_det.builders.feature_cache import FrozenLayers
from gal_det.builders.init_weights import build_initial_model
from gal_det.checkpoint.sources import read_named
from gal_det.config.data_options import read_splits
from gal_det.engine.progress import TrainSchedule
from gal_det.engine.sampling import Sampler
from gal_det.engine.solver import Solver
from gal_det.files import replacing
from gal_det.runs.setup import with_imagenet
from gal_det.runs.supplies import Supplies
from head_search import variants

PLAIN, NOISE = "plain", "noise"


class Setting(NamedTuple):
    variant: str = PLAIN
    alpha: float = 0.0
    rate: float = 1.0  # as a multiple of the config's
    decay: float | None = None  # in the place of the config's
    smoothing: float = 0.0


class Trained(NamedTuple):
    logits: Tensor  # of the held-out images
    labels: Tensor
    gal: GAL | None

    @property
    def top1(self) -> float:
        return 100 * (self.logits.argmax(1) == self.labels).double().mean().item()

    @property
    def loss(self) -> float:
        return F.cross_entropy(self.logits.double(), self.labels).item()


@torch.no_grad()
def _training_features(cfg: CfgNode) -> tuple[Tensor, Tensor]:
    run = prepare(cfg, read_splits(cfg))
    cfg, weights = with_imagenet(cfg, read_named(cfg), Supplies())
    layers = FrozenLayers(cfg, run.adapter, build_initial_model(cfg, run, weights, {}), None)
    dataset = FeatureCache(
        run.train, layers, 1, cfg.DATALOADER.CACHE_MB, torch.float32, is_exact=True
    )
    dataset.fill()
    batch = dataset.load(range(len(dataset.data)), None)
    return cast(Features, batch.inputs[0]).tensors[0], cast(Tensor, batch.targets)


@dataclass
class Probe:
    features: Tensor
    labels: Tensor
    hidden: tuple[int, ...]
    solver: Solver
    schedule: TrainSchedule

    @classmethod
    def of(cls, cfg: CfgNode, store: Path) -> "Probe":
        """The features are kept in the file `store`."""
        if not store.exists():
            with replacing(store) as file:
                torch.save(_training_features(cfg), file)
        features, labels = torch.load(store, weights_only=True)
        schedule = build.build_schedule(cfg, len(labels) - len(labels) // 5, 1)
        return cls(features, labels, cfg.GAL.HIDDEN, build.build_solver(cfg), schedule)

    def _gal(self, setting: Setting, loss: CrossEntropy, classes: int, seed: int) -> GAL | None:
        if setting.variant == PLAIN:
            return None
        name, alpha = setting.variant, setting.alpha
        head = "normal" if name == NOISE else variants.Head(name, classes, self.hidden, seed)
        objective = variants.objective(name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "objective 'relative'")
            return GAL(loss, classes, alpha=alpha, head=head, objective=objective, seed=seed)

    def train(self, setting: Setting, seed: int) -> Trained:
        generator, count = torch.Generator().manual_seed(seed), len(self.labels)
        held, kept = torch.randperm(count, generator=generator).tensor_split([count // 5])
        model = nn.Linear(self.features.shape[1], int(self.labels.max()) + 1)
        for parameter in model.parameters():
            nn.init.zeros_(parameter)
        loss = CrossEntropy(setting.smoothing)
        gal = self._gal(setting, loss, model.out_features, seed + 2**31)  # as in a config's run
        decay = self.solver.weight_decay if setting.decay is None else setting.decay
        solver = replace(self.solver, lr=self.solver.lr * setting.rate, weight_decay=decay)
        optimizer = solver.build(model.named_parameters(), gal.parameters() if gal else ())
        criterion = gal.bind(optimizer) if gal else loss

        sampler, steps = (
            Sampler(len(kept), self.schedule.batch, seed),
            range(self.schedule.max_iter),
        )
        for step, (order,) in enumerate(sampler.orders(steps, 1, range(1))):
            rows = kept[order.indices]
            for group in optimizer.param_groups:
                group["lr"] = solver.lr * self.schedule.lr(step)
            labels = self.labels[rows]
            if gal and isinstance(gal.head, variants.Head):
                gal.head.labels = labels
            optimizer.zero_grad()
            criterion(model(self.features.index_select(0, rows)), labels, len(rows)).backward()
            optimizer.step()
        return Trained(model(self.features[held]).detach(), self.labels[held], gal)
