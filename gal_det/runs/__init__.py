"""From a request to a finished run. `train.py` shows the way, and `stages.py` has its stages."""
