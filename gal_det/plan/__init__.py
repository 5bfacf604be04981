"""The planner: it turns the data's fingerprint and the user's budgets into a final config."""
