"""Learn, lock and draw decision-tree surrogate endpoints for randomized trials.

The public names are listed in `__init__.pyi`. Each is imported when first used, so that scoring a
trial never waits for numba or scikit-learn.
"""

import lazy_loader as _lazy_loader

from treesurr import process as _process
from treesurr.endpoint import notebook as _notebook
from treesurr.version import __version__ as __version__

__getattr__, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_notebook.draw = lambda endpoint: __getattr__("render")(endpoint).svg
_process.spell_out_signs()
