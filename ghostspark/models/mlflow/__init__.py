"""MLflow's format, which wraps a model of some library or offers nothing but `predict`."""
