"""From data and a hypothesis to findings, and from data and some models to their fits and ranks."""
