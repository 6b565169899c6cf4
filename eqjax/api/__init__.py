"""The functions and results that users meet. Each checks its arguments, and leaves the work to the packages below."""
