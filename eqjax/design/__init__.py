"""From data to the sufficient statistics of the block likelihood: who was measured when, and what is kept of it."""
