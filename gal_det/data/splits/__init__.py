"""Training, validation and test splits, which keep related samples together."""
