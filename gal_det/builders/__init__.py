"""From a config to datasets, a model with its first weights, and a learner."""
