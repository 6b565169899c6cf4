"""The design of random intercepts that may be nested or crossed.

`factorisation` splits the readings into independent blocks, with the help of `algebra`, and `design` hands those to the
likelihood.
"""
