"""The papers' closed-form statistics and their exact null laws, in NumPy and SciPy."""
