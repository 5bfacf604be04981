"""`PLAN.START coco`: DETR as it was trained on COCO, whose decoder adapts."""

from gal_det.checkpoint.hub import COCO_DETR
from gal_det.data.fingerprint import BoxFingerprint
from gal_det.recipes import large
from gal_det.recipes.choices import Choices, Situation, Trial, pretrained_keys, under
from gal_det.recipes.detection import SolverChoice, add_solver, choose_fallback, detections_counted
from gal_det.recipes.starts import imagenet
from gal_det.recipes.starts.start import Offer, Start, StartRecipe
from gal_det.recipes.view import View, choose_view

_QUERIES, _LAYERS = 100, 6
_CPU_SIDE, _GPU_SIDE = 448, 800  # roots of a frame's area
_CELL_PIXELS = 32 * 32
_ENCODER_CHANNELS, _BACKBONE_CHANNELS = 256, 2048  # a cache keeps a byte for each
_BUDGET_TO_TRAIN_ENCODER = 4

# Times are of one Zen 5 core.
_FROZEN_PIXEL_MS = 1e-3
_QUERY_MS = 0.6  # of training the decoder
_ENCODER_SHARE = 0.5  # training it takes this share of the frozen layers' time
_MATCHING_MS = 1e-6  # in each layer, for each query and each pair of objects
_SLOW_STEP_MS = 2000
# On a third as many scored images, the figure can be ten points off.
_UNTRAINED = Trial(learned=32, scored=48, steps=0, enough=35)
_IMAGES_FOR_DINOV2 = 400  # on far fewer, its new head draws much looser boxes than this detector


def _choose_model(m: BoxFingerprint, view: View, is_frozen: bool, plan: Choices) -> None:
    situation = plan.situation
    assert situation.network
    plan.add(
        "model",
        "DETR as it was trained on COCO, which detects before its first step",
        pretrained_keys(situation.network)
        | under("MODEL.BACKBONE", NAME=situation.network.name, LEVELS=1, SKIP_LEVELS=0)
        | under("MODEL.BACKBONE", FREEZE_ANY=True)
        | under("MODEL.DETR", HIDDEN_DIM=256, NHEADS=8, DIM_FEEDFORWARD=2048, PROPOSALS=False)
        | under("MODEL.DETR", ENC_LAYERS=_LAYERS, DEC_LAYERS=_LAYERS)
        | under("MODEL.DETR", CLASS_LOSS="softmax", CLASS_WEIGHT=1.0)
        | under("MODEL.DETR", NUM_OBJECT_QUERIES=max(_QUERIES, view.most_objects))
        | under("MODEL.DETR", DROPOUT=0.1 if situation.gpu else 0.0)
        | {"TEST.DETECTIONS_PER_IMAGE": detections_counted(m)},
    )
    stages = 2 if situation.gpu else 5
    plan.add(
        "frozen",
        "the backbone and the encoder" if is_frozen else f"the backbone's first {stages} stages",
        {"MODEL.BACKBONE.FREEZE_AT": stages, "MODEL.DETR.FREEZE_ENCODER": is_frozen},
    )


def _choose_solver(is_frozen: bool, plan: Choices) -> None:
    solver = SolverChoice("adamw", rate=1e-4, backbone_share=0.1, decay=1e-4, clip=0.1)
    why = "adamw at 0.0001, as DETR was trained"
    if is_frozen:  # then all but the class head counts as the backbone
        solver = solver._replace(rate=1e-3)
        why += ", and ten times that for the class head"
    add_solver(plan, why, solver)


def _costs(m: BoxFingerprint, view: View, is_frozen: bool, plan: Choices) -> large.Costs:
    queries = plan.number("MODEL.DETR.NUM_OBJECT_QUERIES")
    objects = min(m.objects / m.images, view.most_objects)
    frozen_ms = _FROZEN_PIXEL_MS * view.pixels
    trained_ms = queries * (_QUERY_MS + _LAYERS * _MATCHING_MS * objects**2)
    if not is_frozen:
        trained_ms += _ENCODER_SHARE * frozen_ms
    return large.Costs(frozen_ms, trained_ms)


def _doubt_crowds(view: View, plan: Choices) -> None:
    if view.most_objects > _QUERIES and plan.work.step > _SLOW_STEP_MS:
        plan.doubts.append(
            f"COCO's DETR learned to find {_QUERIES} objects in an image, and these have up to"
            f" {view.most_objects:,}. Matching so many is slow: a step takes about"
            f" {plan.work.step / 1000:.0f} seconds of a CPU core. PLAN.START imagenet suits crowds."
        )


def plan_detector(m: BoxFingerprint, situation: Situation) -> Choices:
    plan = Choices(situation)
    time_budget = situation.time_budget
    side = _GPU_SIDE if situation.gpu else min(_CPU_SIDE * time_budget**0.25, _GPU_SIDE)
    view = choose_view(m, plan, (side, side))
    _choose_model(m, view, not situation.gpu and time_budget < _BUDGET_TO_TRAIN_ENCODER, plan)
    large.choose_mild_augmentation(m, view, plan)
    is_frozen = bool(plan.value("MODEL.DETR.FREEZE_ENCODER"))  # the user may have chosen
    costs = _costs(m, view, is_frozen, plan)
    if plan.number("MODEL.BACKBONE.FREEZE_AT") >= 5:
        channels = _ENCODER_CHANNELS if is_frozen else _BACKBONE_CHANNELS
        large.choose_feature_cache(
            m, view, costs.frozen_ms, view.pixels / _CELL_PIXELS * channels, plan
        )
    _choose_solver(is_frozen, plan)
    steps_for_images = max(8 * m.images, 100)
    steps_for_objects = 400 + m.objects / 2
    enough = time_budget * min(steps_for_images, steps_for_objects)
    # A second look spoils this detector's boxes, and training images cannot show that.
    large.choose_steps(m, view, costs, enough, plan, wants_look=False)
    choose_fallback(plan)
    _doubt_crowds(view, plan)
    return plan


def _trial(m: BoxFingerprint, quick_plan: Choices) -> Trial | None:
    """Its frozen features tell poorly apart what COCO has one class for. With images enough,
    DINOv2 does that better."""
    if not large.can_run(quick_plan):
        return None
    has_better = m.images >= _IMAGES_FOR_DINOV2 and not imagenet.is_enough(m, quick_plan)
    return _UNTRAINED._replace(refuses_look_alikes=has_better and not quick_plan.situation.gpu)


START = Start(
    name="coco",
    weights=(Offer("resnet50", COCO_DETR),),
    recipes={"detection": StartRecipe(plan_detector, _trial)},
    is_detector=True,
    has_own_model=True,
)
