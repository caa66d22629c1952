"""Segment electron-microscopy stacks, correct the labels, and export them to IMOD.

The names in `__all__` are the public surface. Submodules are internal.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
