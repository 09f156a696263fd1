"""The RPPI distribution and robust score matching for compositional data, for PyMC."""

import lazy_loader as _lazy_loader

# The names are listed in __init__.pyi and load on first use, so the point estimators never import PyMC.
__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if not name.startswith("_")]
