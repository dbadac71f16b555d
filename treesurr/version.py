"""The versions of the package, and of the libraries on which an endpoint depends."""

from functools import cache

__version__ = "0.4.0"
LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba", "llvmlite", "pandas")


@cache
def library_versions() -> dict[str, str]:
    """What a record names, and what a cluster's workers must share."""
    from importlib.metadata import version
    from platform import python_version

    libraries = {name: version(name) for name in LIBRARIES}
    return {"treesurr": __version__, "python": python_version(), **libraries}
