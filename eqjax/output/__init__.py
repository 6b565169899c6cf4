"""What users read and see of a result: its words, its figures and its page."""
