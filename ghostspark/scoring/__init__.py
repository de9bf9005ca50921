"""Pass 2: a model or its description, a batch and its replacements give effects, and those give sums."""
