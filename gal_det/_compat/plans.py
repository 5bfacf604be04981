"""The planners as they were, before each start had a record."""

from dataclasses import replace

from gal_det.data.images.measurements import BoxMeasurements, LabelMeasurements
from gal_det.plan.choices import Choices, Network, Situation
from gal_det.plan.starts import coco, dinov2, plan_on_start
from gal_det.runs.candidates import network_of


def plan_coco(m: BoxMeasurements, network: Network, situation: Situation) -> Choices:
    return coco.plan_detector(m, replace(situation, network=network))


def plan_dinov2(m: BoxMeasurements, network: Network, situation: Situation) -> Choices:
    return dinov2.plan_detector(m, replace(situation, network=network))


def plan_classification(m: LabelMeasurements, situation: Situation) -> Choices:
    return plan_on_start("classification", m, situation)


def network_named(name: str, source: str = "imagenet", *, is_coco: bool = False) -> Network:
    return network_of(name, source, is_detector=is_coco)
