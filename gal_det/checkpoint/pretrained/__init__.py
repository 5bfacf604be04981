"""Reading and writing the detectors that transformers maintains."""
