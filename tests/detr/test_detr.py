import itertools

import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from torchvision import ops

from detr import DETR, Architecture, HungarianMatcher, Outputs, SetCriterion, Targets, postprocess
from detr.backbone import build_backbone, describe
from detr.boxes import compare, corners
from detr.convolution import conv3x3, conv_block
from detr.layers import Dropout, linear
from gal_det.checkpoint.fitting import load_what_fits


def small(**options):
    levels = options.pop("levels", 1)
    shape = Architecture(16, 2, 16, 1, 2, 6, 0.0, **options)
    return DETR(build_backbone("tiny", levels, widths=(8, 8, 8)), 3, shape)


def some_targets(counts):
    return Targets.pad(
        [torch.randint(3, (n,)) for n in counts], [torch.rand(n, 4) * 0.4 + 0.2 for n in counts]
    )


def test_overlaps_equal_torchvisions():
    a, b = torch.rand(9, 4), torch.rand(7, 4)
    iou, giou, distance = compare(a[:, None], b[None])
    torch.testing.assert_close(distance, torch.cdist(a, b, p=1))
    torch.testing.assert_close(iou, ops.box_iou(corners(a), corners(b)))
    torch.testing.assert_close(giou, ops.generalized_box_iou(corners(a), corners(b)))


def test_the_cpu_linear_and_dropout_do_what_torchs_do(monkeypatch):
    monkeypatch.setattr("detr.layers.INSTRUCTIONS", "AVX512")
    x, weight, bias = torch.randn(2, 200, 128), torch.randn(256, 128), torch.randn(256)
    torch.testing.assert_close(
        linear(x, weight, bias), F.linear(x, weight, bias), atol=1e-4, rtol=0
    )
    ones = torch.ones(50_001, 4, requires_grad=True)
    kept = Dropout(0.1)(ones)
    assert torch.equal(torch.autograd.grad(kept.sum(), ones)[0], kept)
    torch.testing.assert_close(
        (kept == 0).float().mean(0), torch.full((4,), 0.1), atol=0.005, rtol=0
    )
    assert kept.max().item() == pytest.approx(1 / 0.9, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "dilation", "stride"), [("resnet18", False, 32), ("resnet50", True, 16)]
)
def test_folded_resnets_equal_torchvisions(name, dilation, stride):
    reference = torchvision.models.get_model(
        name, replace_stride_with_dilation=[False, False, dilation]
    )
    images = torch.randn(2, 3, 64, 96)
    reference(images * 2 + 1)  # gives the batch norms statistics
    backbone = build_backbone(name, dilation=dilation)
    backbone.body.load_state_dict(reference.state_dict(), strict=False)
    wanted = torch.nn.Sequential(*list(reference.eval().children())[:-2])(images)
    for gradients in (True, False):
        with torch.set_grad_enabled(gradients):
            torch.testing.assert_close(backbone(images)[0], wanted, atol=1e-3, rtol=1e-3)
    assert describe(backbone)[1] == [stride]
    frozen = {n.split(".")[1] for n, p in backbone.named_parameters() if not p.requires_grad}
    assert frozen == {"conv1", "layer1"}


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("size", [(8, 12), (1, 1), (7, 10), (13, 2)])
def test_the_avx2_convolution_and_its_gradients_equal_torchs(size, stride):
    x, weight = torch.randn(2, 5, *size).requires_grad_(), torch.randn(7, 5, 3, 3).requires_grad_()
    ours, theirs = conv3x3(x, weight, stride), F.conv2d(x, weight, None, stride, 1)
    gradient = torch.randn_like(theirs)
    found, wanted = ((y, *torch.autograd.grad(y, (x, weight), gradient)) for y in (ours, theirs))
    for a, b in zip(found, wanted, strict=True):
        torch.testing.assert_close(a, b, rtol=0, atol=1e-5 * b.abs().max().item())


def test_a_resnet_gives_the_same_on_the_avx2_path(monkeypatch):
    backbone, images, results = build_backbone("resnet18"), torch.randn(2, 3, 136, 152), []
    for instructions in ("AVX2", "DEFAULT"):
        monkeypatch.setattr("detr.layers.INSTRUCTIONS", instructions)
        results.append(backbone(images)[0])
    assert 0 < (results[0] - results[1]).abs().max() < 1e-5 * results[1].abs().max()


@pytest.mark.parametrize(
    "name", ["mobilenet_v3_small", "regnet_x_400mf", "swin_t", "timm/convnext_atto"]
)
def test_library_backbones_give_their_last_two_scales(name):
    backbone = build_backbone(name, 2)
    assert describe(backbone)[1] == [16, 32]
    holder = torch.nn.ModuleDict({"backbone": backbone})
    library = timm.create_model if "/" in name else torchvision.models.get_model
    classifier = library(name.removeprefix("timm/"))
    load_what_fits(holder, classifier.state_dict(), "its classifier", {}, None)
    assert torch.equal(next(backbone.parameters()), next(classifier.parameters()))


def test_a_transformer_backbone_is_freed_of_its_image_size_or_refused():
    assert build_backbone("test_vit")(torch.zeros(1, 3, 64, 90))[0].shape[2:] == (4, 6)
    with pytest.raises(ValueError, match="one image size"):
        build_backbone("vit_b_32")


@pytest.mark.parametrize("class_loss", ["softmax", "focal"])
def test_matching_is_the_cheapest_assignment(class_loss):
    matcher, targets = HungarianMatcher(class_loss=class_loss), some_targets([3, 0, 2])
    logits, boxes = torch.randn(2, 3, 5, 4), torch.rand(2, 3, 5, 4)
    costs, found = matcher.costs(logits, boxes, targets), matcher(logits, boxes, targets)
    cheapest = sum(
        min(
            sum(costs[layer, image, t, q] for t, q in enumerate(pick))
            for pick in itertools.permutations(range(5), count)
        )
        for layer in range(2)
        for image, count in enumerate(targets.counts)
    )
    torch.testing.assert_close(
        costs[found.layer, found.image, found.target, found.query].sum(), cheapest
    )


@pytest.mark.parametrize("counts", [[0, 0], [2, 0], [9, 1]])
@pytest.mark.parametrize(
    ("proposals", "class_loss", "levels"),
    [(False, "softmax", 1), (False, "focal", 2), (True, "softmax", 1), (True, "focal", 2)],
)
def test_every_variant_gives_every_parameter_a_gradient(proposals, class_loss, levels, counts):
    model = small(proposals=proposals, class_loss=class_loss, levels=levels)
    padding = torch.zeros(2, 50, 70, dtype=torch.bool)
    padding[0, 20:] = padding[0, :, 20:] = True  # leaves fewer cells than queries
    outputs = model(torch.randn(2, 3, 50, 70), padding)
    sum(
        SetCriterion(HungarianMatcher(class_loss=class_loss))(
            outputs, some_targets(counts)
        ).values()
    ).backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


@pytest.mark.parametrize("options", [{}, {"proposals": True, "class_loss": "focal"}])
def test_the_mean_loss_of_a_batchs_parts_is_the_whole_batchs(options):
    model, images, targets = small(**options), torch.randn(3, 3, 64, 64), some_targets([9, 0, 2])
    model.backbone.eval()
    criterion = SetCriterion(HungarianMatcher(class_loss=model.architecture.class_loss))
    parts = [
        criterion(
            model(images[rows]), Targets(*(column[rows] for column in targets)), targets.counts, 2
        )
        for rows in (slice(1), slice(1, 3))
    ]
    for key, whole in criterion(model(images), targets).items():
        torch.testing.assert_close((parts[0][key] + parts[1][key]) / 2, whole)


@pytest.mark.parametrize(("all_layers", "rows"), [(False, 3), (True, 6)])
def test_the_given_box_loss_sees_the_last_layer_or_all(all_layers, rows):
    seen = []

    def box_loss(predicted, true, count):
        seen.append((len(predicted), count))
        return predicted.sum()

    criterion = SetCriterion(HungarianMatcher(), box_loss, box_loss_on_all_layers=all_layers)
    criterion(small()(torch.randn(2, 3, 32, 32)), some_targets([1, 2]))
    assert seen == [(rows, 3)]


def test_postprocess_ranks_and_scales():
    logits = torch.tensor([[[[0.0, 1.0, 5.0], [3.0, 2.0, 0.0]]]])
    boxes = torch.tensor([[[[0.5, 0.5, 1.0, 1.0], [0.25, 0.5, 0.5, 0.2]]]])
    found = postprocess(Outputs(logits, boxes), torch.tensor([[200, 100]]), "softmax", 5)
    assert found.labels.tolist() == [[0, 1]]
    torch.testing.assert_close(found.boxes[0, 0], torch.tensor([0.0, 40, 100, 60]))
    assert postprocess(Outputs(logits, boxes), torch.ones(1, 2), "focal", 3).labels.tolist() == [
        [2, 0, 1]
    ]


def test_a_class_loss_per_part_is_the_weighted_mean_that_a_gpu_of_detr_takes():
    logits, boxes = torch.randn(1, 2, 5, 4), torch.rand(1, 2, 5, 4) * 0.4 + 0.2
    targets = Targets.pad(
        [torch.tensor([2]), torch.tensor([0, 1])], [boxes[0, 0, :1], boxes[0, 1, 3:]]
    )
    wanted = torch.tensor([[2, 3, 3, 3, 3], [3, 3, 3, 0, 1]])
    mean = F.cross_entropy(logits[0].mT, wanted, torch.tensor([1, 1, 1, 0.1]))

    def class_loss(per_part):
        criterion = SetCriterion(HungarianMatcher(1, 500, 2), class_loss_per_part=per_part)
        return criterion(Outputs(logits, boxes), targets, [1, 2, 5, 5], parts=2)["loss_class"]

    assert class_loss(True) == pytest.approx(float(mean))
    assert class_loss(False) == pytest.approx(float(mean) * (3 + 0.7) * 2 / (13 + 0.7))


def test_the_callers_features_serve_a_second_call():
    shape = Architecture(16, 2, 16, 0, 1, 4, 0.0, proposals=True, edges=True)
    model = DETR(build_backbone("tiny", 2, freeze_at=5), 2, shape).eval()
    images = torch.randn(1, 3, 64, 64)
    features = model.fixed(images)
    for _ in range(2):
        torch.testing.assert_close(model(images, None, features).boxes, model(images).boxes)


def test_a_block_trains_as_with_torchs_convolution(monkeypatch):
    monkeypatch.setattr("detr.layers.INSTRUCTIONS", "AVX2")
    conv, x = conv_block(96, 8)[0], torch.randn(2, 96, 16, 16)
    found = conv(x)
    assert "_Convolution" in type(found.grad_fn).__name__
    torch.testing.assert_close(found, F.conv2d(x, conv.weight, padding=1), atol=1e-4, rtol=0)
