"""A detector's metrics and its error analysis."""
