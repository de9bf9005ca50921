"""MLflow: finding the store, logging a result, and fetching one back."""
