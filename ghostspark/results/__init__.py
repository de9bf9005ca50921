"""From the merged sums to a Result, from two results to what changed, and the stored formats."""
