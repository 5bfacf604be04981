"""From a file, a folder, a hub id or `imagenet` to `StartingWeights`, and those into a model."""
