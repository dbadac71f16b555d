"""Learn, lock and draw decision-tree surrogate endpoints for randomized trials.

The public names are listed in `__init__.pyi`. Each is imported when first used, so that scoring a
trial never waits for numba or scikit-learn.
"""

import sys as _sys

import lazy_loader as _lazy_loader

from treesurr import process as _process
from treesurr.endpoint import notebook as _notebook
from treesurr.version import __version__ as __version__

_imported, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    public = _imported(name)
    if "rpytools" in _sys.modules:  # reticulate's own module
        from treesurr.from_r import adapted

        public = globals()[name] = adapted(public)
    return public


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_notebook.draw = lambda endpoint: _imported("render")(endpoint).svg
_process.spell_out_signs()
