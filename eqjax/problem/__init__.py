"""A question put on a design: validated in plain Python, then handed to the core."""
