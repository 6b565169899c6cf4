"""A hypothesis bound to a design: validated in plain Python, then handed to the engine."""
