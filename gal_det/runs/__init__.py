"""From a request to a finished run. `train` in `training.py` shows the way."""
