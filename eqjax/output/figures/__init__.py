"""The figures that an HTML report holds. `eqjax.plot` offers them to users, with others."""
