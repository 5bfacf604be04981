"""Detectors that transformers maintains, behind the `Detector` protocol."""
