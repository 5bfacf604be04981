"""All that happens around the training steps. `runs/train.py` lists a run's hooks, in order."""
