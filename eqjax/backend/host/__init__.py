"""Runs the code for one data set in NumPy, for many cases at once. Nothing here is traced or compiled.

arrays      `Many`, which looks like the array of one case and holds those of all
functions   the part of `jax.numpy` that the shared code uses, for NumPy's arrays and for `Many`
control     loops from which finished cases leave, and maps that make more cases
"""
