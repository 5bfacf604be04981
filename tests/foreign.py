"""Other projects' weight files."""

import re
from pathlib import Path

FROZEN = ["SOLVER.BASE_LR", 0, "SOLVER.MAX_ITER", 1, "SOLVER.EMA_DECAY", 0, "OUTPUT_DIR", "out"]


def original_name(name):
    name = name.replace("backbone.body", "backbone.0.body").replace("cross_attn", "multihead_attn")
    name = re.sub(r"^(encoder|decoder)\.", r"transformer.\1.layers.", name)
    return name.replace("decoder_norm", "transformer.decoder.norm")


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)
