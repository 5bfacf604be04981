"""The tasks, each behind the `Adapter` protocol."""
