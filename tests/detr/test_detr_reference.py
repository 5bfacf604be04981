"""The plain model against transformers' DETR, with the same weights."""

import re

import pytest
import torch
from transformers import DetrConfig, DetrForObjectDetection, ResNetConfig
from transformers.loss.loss_for_object_detection import HungarianMatcher as TheirMatcher

from detr import DETR, Architecture, BoxLoss, HungarianMatcher, SetCriterion, Targets
from detr.backbone import build_backbone

NAMES = (
    (r"^model\.", ""),
    (r"backbone.model.embedder.embedder.convolution", "backbone.body.conv1"),
    (r"backbone.model.embedder.embedder.normalization", "backbone.body.bn1"),
    (r"model.encoder.stages.(\d).layers", lambda m: f"body.layer{int(m[1]) + 1}"),
    (r"layer\.(\d).convolution", lambda m: f"conv{int(m[1]) + 1}"),
    (r"layer\.(\d).normalization", lambda m: f"bn{int(m[1]) + 1}"),
    (r"shortcut.convolution", "downsample.0"),
    (r"shortcut.normalization", "downsample.1"),
    (r"coder.layers", "coder"),
    (r"self_attn_layer_norm", "norm1"),
    (r"encoder_attn_layer_norm", "norm2"),
    (r"^(encoder.\d).final_layer_norm", r"\1.norm2"),
    (r"final_layer_norm", "norm3"),
    (r"encoder_attn", "cross_attn"),
    (r"\.o_proj", ".out_proj"),
    (r"mlp.fc", "linear"),
    (r"decoder.layernorm", "decoder_norm"),
    (r"input_projection", "input_proj"),
    (r"query_position_embeddings", "query_embed"),
    (r"class_labels_classifier", "class_embed"),
    (r"bbox_predictor", "bbox_embed"),
)


def their_name_to_ours(name):
    for pattern, replacement in NAMES:
        name = re.sub(pattern, replacement, name)
    return name


@pytest.fixture(scope="module")
def pair():
    torch.manual_seed(0)
    ours = DETR(build_backbone("resnet50"), 91, Architecture(dropout=0))
    for name, tensor in ours.state_dict().items():
        if ".bn" in name or "downsample.1" in name:
            tensor.uniform_(
                *{"weight": (0.3, 0.8), "running_var": (0.5, 1.5)}.get(
                    name.split(".")[-1], (-0.2, 0.2)
                )
            )
    backbone = ResNetConfig(out_features=["stage4"])
    config = DetrConfig(backbone_config=backbone, num_labels=91, auxiliary_loss=True, dropout=0.0)
    theirs, weights = DetrForObjectDetection(config), ours.state_dict()
    for name, tensor in theirs.state_dict().items():
        name = their_name_to_ours(name)
        if packed := re.fullmatch(r"(.*)\.([qkv])_proj\.(\w+)", name):
            tensor.copy_(
                weights[f"{packed[1]}.in_proj_{packed[3]}"].chunk(3)["qkv".index(packed[2])]
            )
        else:
            tensor.copy_(weights[name])
    return ours, theirs


def test_has_the_published_number_of_parameters(pair):
    assert sum(p.numel() for p in pair[0].parameters()) == 41_524_768


@pytest.mark.parametrize("padded", [False, True])
def test_outputs_matching_and_losses_are_the_same(pair, padded):
    ours, theirs = pair
    images, padding = torch.randn(3, 3, 130, 165), torch.zeros(3, 130, 165, dtype=torch.bool)
    padding[0, 70:], padding[1, :, 100:] = padded, padded
    images.masked_fill_(padding[:, None], 0)
    labels = [torch.randint(91, (count,)) for count in (4, 0, 7)]
    boxes = [torch.rand(len(x), 4) * 0.4 + 0.2 for x in labels]
    their_targets = [{"class_labels": x, "boxes": y} for x, y in zip(labels, boxes, strict=True)]
    wanted = theirs.train()(images, (~padding).long(), labels=their_targets)

    for mode in (False, True):
        outputs = ours.train(mode)(images, padding if padded else None)
        torch.testing.assert_close(outputs.logits[-1], wanted.logits, atol=1e-4, rtol=0)
        torch.testing.assert_close(outputs.boxes[-1], wanted.pred_boxes, atol=1e-4, rtol=0)

    targets, matcher = Targets.pad(labels, boxes), HungarianMatcher()
    found = matcher(outputs.logits[-1:], outputs.boxes[-1:], targets)
    their_pairs = TheirMatcher(1, 5, 2)(
        {"logits": wanted.logits, "pred_boxes": wanted.pred_boxes}, their_targets
    )
    assert sorted(torch.stack(found[1:]).T.tolist()) == sorted(
        [image, int(q), int(t)]
        for image, pairs in enumerate(their_pairs)
        for q, t in zip(*pairs, strict=True)
    )

    losses = SetCriterion(matcher)(outputs, targets)
    assert losses["loss_class"].item() == pytest.approx(
        wanted.loss_dict["loss_ce"].item(), abs=1e-4
    )
    for key, box_loss in (("loss_bbox", BoxLoss(1, 0)), ("loss_giou", BoxLoss(0, 1))):
        alone = SetCriterion(matcher, box_loss)(outputs, targets)["loss_box"]
        assert alone.item() == pytest.approx(wanted.loss_dict[key].item(), abs=1e-4)
    assert sum(losses.values()).item() == pytest.approx(wanted.loss.item(), abs=1e-4)

    mine = torch.autograd.grad(sum(losses.values()), ours.input_proj.weight)[0]
    other = torch.autograd.grad(wanted.loss, theirs.model.input_projection.weight)[0]
    assert (mine - other).norm() < 1e-3 * other.norm()
