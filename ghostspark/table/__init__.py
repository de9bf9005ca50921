"""Pass 1: what the columns are for, what they hold, and how their rows become numbers."""
