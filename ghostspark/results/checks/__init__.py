"""When a result is not to be trusted. The checks read what pass 2 kept, and never call the model."""
