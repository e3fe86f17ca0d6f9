"""Smooth fields, error bars and forces from noisy point measurements on CAD surfaces.

`__init__.pyi` lists the public interface. Each name loads on first use, so importing the package
imports neither JAX nor any CAD, table or plotting library, and changes no JAX setting.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
