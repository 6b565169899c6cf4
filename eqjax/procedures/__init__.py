"""The tests, as objects. Each knows when it applies, what it needs of the core, and its law."""
