"""Per-object heads, which give each detection more than its box.

A head has two halves. This one turns its network's output into a field of `Objects`. The one in
`adapters/detection/roi_heads/` builds, trains and scores that network.
"""

from gal_det.pipeline.heads.head import ObjectHead
from gal_det.pipeline.heads.keypoints import KeypointPredictor
from gal_det.pipeline.heads.mask import MaskPredictor
from gal_det.pipeline.heads.rotated import RotatedBoxPredictor

HEADS: list[type[ObjectHead]] = [MaskPredictor, KeypointPredictor, RotatedBoxPredictor]
