"""Folds batches into a summary and merges, on Spark or in this process. An engine knows no statistics."""
