"""A formula's design matrix: `terms` expands it as R does, `expressions` evaluates its factors, `coding` codes them.

A formula may come from a study's file, so it is data. Nothing in it is executed, and its size is counted first.
"""

from eqjax.design.formula.formula import Formula

__all__ = ["Formula"]
