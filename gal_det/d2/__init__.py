"""The Detectron2 plug-in, and the only place that imports detectron2."""

from gal_det.errors import UserError

try:
    import detectron2.engine  # noqa: F401
except ImportError as error:
    raise UserError(
        f"Detectron2 cannot be imported ({error}). It is not on PyPI: clone"
        " https://github.com/facebookresearch/detectron2, put the clone on PYTHONPATH (it needs no"
        " compiling), and run `pip install '.[detectron2]'` in a gal-det checkout."
    ) from error

from gal_det.d2.config import add_gal_config
from gal_det.d2.deltas import WithGal, attach_gal
from gal_det.d2.model import GalDetr
from gal_det.d2.trainer import GalTrainer

__all__ = ["GalDetr", "GalTrainer", "WithGal", "add_gal_config", "attach_gal"]
