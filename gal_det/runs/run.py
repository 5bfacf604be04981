"""A run's folder, as an object."""

import html
from pathlib import Path

from fvcore.common.config import CfgNode

from gal_det.adapters.own_model import BuildModel
from gal_det.config.written import load_config
from gal_det.data.reading.text import read_json
from gal_det.engine.folder import BEST, FINAL, REPORT, MetricsRow, read_metrics
from gal_det.errors import UserError
from gal_det.inference.predictor import Predictor


class Run:
    """What training or evaluating left in a folder. In a notebook it shows its report."""

    def __init__(self, folder: str | Path, model: BuildModel | None = None) -> None:
        """Open the folder. `model` is the function that built the run's model, if one did."""
        self._build = model
        self.path = Path(folder).expanduser().absolute()
        if not any((self.path / name).is_file() for name in ("config.yaml", "results.json")):
            raise UserError(f"{folder} is not a run's folder: it has no config.yaml.")

    def _file(self, name: str) -> Path:
        if not (self.path / name).is_file():
            raise UserError(f"{self.path} has no {name}. If the run is not finished, resume it.")
        return self.path / name

    @property
    def results(self) -> dict[str, float | None]:
        """Return the final model's scores on the test split."""
        return read_json(self._file("results.json"))

    @property
    def config(self) -> CfgNode:
        return load_config(self._file("config.yaml"))

    @property
    def metrics(self) -> list[MetricsRow]:
        """Return the lines of `metrics.json`."""
        return read_metrics(self.path)

    @property
    def report(self) -> Path:
        return self._file(REPORT)

    def predictor(self, *, best: bool = False, device: str = "auto") -> Predictor:
        """Load the final model, or the one that scored `best` during training."""
        model = self._file(BEST if best else FINAL)
        return Predictor(model if best else self.path, device=device, model=self._build)

    def __repr__(self) -> str:
        if not (self.path / "results.json").is_file():
            return f"<Run {self.path}: not finished>"
        first = [f"{k} {v:.4g}" for k, v in self.results.items() if v is not None][:3]
        return f"<Run {self.path}: {', '.join(first)}>"

    def _repr_html_(self) -> str | None:
        """Show the report in a frame, so that its style and the notebook's stay apart."""
        if not (self.path / REPORT).is_file():
            return None
        page = html.escape(self.report.read_text(encoding="utf-8"))
        return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:720px;border:0"></iframe>'
