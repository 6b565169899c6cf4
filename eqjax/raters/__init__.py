"""A study of raters or instruments, with no hypothesis to name: its ICC forms, errors of measurement and agreement."""
