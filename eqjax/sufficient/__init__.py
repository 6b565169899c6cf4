"""From data to the sufficient statistics of the block likelihood."""
