"""Do these groups share a covariance structure, and can the p-value be trusted when the samples are small?

Start with `read` and `hypotest` for data, or `simulate` and `power` for a design. The public names are those in
`__all__`; they load on first use, so that `eqjax --help` and reading a file do not wait for JAX.
"""

import lazy_loader as _lazy

import eqjax.process as _process  # it must load before any other module of eqjax

__version__ = "0.4.0"
_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
__getattr__ = _process.without_collecting()(_load)
