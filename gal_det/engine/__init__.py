"""The one training loop, and what it needs. It never asks which task it runs."""
