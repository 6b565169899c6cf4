"""Array tools for many small problems at once. Matrix axes come first, and the lanes last."""
