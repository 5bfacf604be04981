"""Whether a run has a box refiner, and which network that is built on."""

from fvcore.common.config import CfgNode

from gal_det.adapters.detection.roi_heads import trained_heads
from gal_det.builders.build import has_second_look
from gal_det.builders.init_weights import trained_refiner_network
from gal_det.checkpoint.downloads import NoWeightsError, check_reachable, snapshot
from gal_det.checkpoint.imagenet import repository_of
from gal_det.checkpoint.sources import StartingWeights
from gal_det.config.layers import Layer, layered, users_keys
from gal_det.errors import UserError
from gal_det.plan.context import Machine, Planned
from gal_det.recipes.starts import QUICK, SCRATCH

LOOK_KEY = "MODEL.SECOND_LOOK.ENABLED"
NETWORK_KEY = "MODEL.SECOND_LOOK.NETWORK"
_NO_WEIGHTS = (
    "The second look starts from random weights, as no ImageNet network's can be had. With them it"
    " gains far more."
)


def _can_be_had(network: str, may_download: bool) -> bool:
    try:
        (snapshot if may_download else check_reachable)(str(repository_of(network)))
    except NoWeightsError:
        return False
    return True


def refiner_network(
    cfg: CfgNode, weights: StartingWeights | None, may_download: bool
) -> str | None:
    """Return the network that `auto` stands for, or None if no weights can be had."""
    if network := trained_refiner_network(weights):
        return network
    has_refused = "MODEL.WEIGHTS" in users_keys(cfg) and not (cfg.MODEL.WEIGHTS or weights)
    if has_refused or SCRATCH.name == cfg.PLAN.START:
        return "tiny"
    networks = (offer.network for offer in QUICK.weights if not offer.needs_gpu)
    return next((name for name in networks if _can_be_had(name, may_download)), None)


def with_refiner_for_heads(cfg: CfgNode) -> CfgNode:
    """Switch the box refiner on where a per-object head is asked for, since that builds on it."""
    asked = next((head.key for head in trained_heads(cfg)), None)
    if not asked or cfg.MODEL.DETECTRON2:
        return cfg
    if cfg.TASK != "detection":
        raise UserError(f"{asked} is for detection, and this run is {cfg.TASK}.")
    if LOOK_KEY in users_keys(cfg) and not cfg.MODEL.SECOND_LOOK.ENABLED:
        raise UserError(f"{asked} needs the second look. Leave out {LOOK_KEY} False.")
    return layered(cfg, Layer.REQUIRED, {LOOK_KEY: True})


def with_refiner_network(
    planned: Planned, weights: StartingWeights | None, machine: Machine
) -> Planned:
    """Settle `MODEL.SECOND_LOOK.NETWORK auto`. The main rank chooses for all."""
    cfg, world = planned.cfg, machine.world
    if not (has_second_look(cfg) and cfg.MODEL.SECOND_LOOK.NETWORK == "auto"):
        return planned
    network = refiner_network(cfg, weights, machine.may_work) if world.is_main else None
    if network := world.from_main(network):
        return planned.with_keys({NETWORK_KEY: network})
    return planned.with_keys({NETWORK_KEY: "tiny"}).doubting(_NO_WEIGHTS)
