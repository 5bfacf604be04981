"""Detectors that transformers maintains, behind the detection adapter."""
