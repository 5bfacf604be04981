"""The edge: configs and checkpoints become typed objects here. Nothing below gets `cfg`."""
