"""Calls from R, through reticulate, with their arguments as R meant them.

reticulate makes a logical NA true, and drops a column's labels and a vector's names. But R still
has the originals while it waits for the call, so we ask it for them. The public functions and
methods are wrapped for this in an R session, and nowhere else.
"""

import functools
import inspect
import sys
import typing
from collections import abc
from collections.abc import Callable, Mapping
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, caution, listing
from treesurr.settings import AnalysisSettings, ReadingSettings, SurvivalSettings, settings_of

# --------------------------------------------------------------------------------------------------
# Wrapping the public names.
# --------------------------------------------------------------------------------------------------

_ADAPTED: set[type] = set()


def adapted(public: Any) -> Any:
    """A public function or class, ready to be called from R."""
    _adapt_methods(Endpoint)  # which R reaches as an attribute too
    if inspect.isclass(public):
        _adapt_methods(public)
    return _wrapped(public) if inspect.isfunction(public) else public


def _is_ours(module: Any) -> bool:
    return str(module).startswith("treesurr.")


def _adapt_methods(kind: type) -> None:
    if _is_ours(kind.__module__) and kind not in _ADAPTED:
        _ADAPTED.add(kind)
        for name, method in list(vars(kind).items()):
            if inspect.isfunction(method) and (name == "__init__" or not name.startswith("_")):
                setattr(kind, name, _wrapped(method))
        for base in kind.__bases__:
            _adapt_methods(base)


def _wrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        caller = sys._getframe().f_back
        if caller is None:  # No Python code made this call.
            args, keywords = _as_meant(function, args, keywords)
        elif _is_ours(caller.f_globals.get("__name__")):
            return function(*args, **keywords)
        for value in (*args, *keywords.values()):
            _check_logical(value)
        result = function(*args, **keywords)
        _adapt_methods(type(result))
        return result

    return call


# --------------------------------------------------------------------------------------------------
# What R passed.
# --------------------------------------------------------------------------------------------------

# What reticulate loses of each argument of the call in progress. This changes nothing in R.
_ASK_R = """(function() {
  lost <- function(x) {
    if (is.data.frame(x)) {
      rows <- .row_names_info(x, 0L)
      plain <- structure(lapply(x, identity), class = "data.frame", row.names = rows)
      list(table = serialize(plain, NULL))
    } else if (is.list(x) && !is.object(x)) {
      list(parts = lapply(x, lost))
    } else if (is.atomic(x)) {
      list(names = as.list(names(x)), has_na = !is.double(x) && anyNA(x))
    }
  }
  is_it <- vapply(sys.calls(), function(call) identical(call[[1]], quote(py_call_impl)), NA)
  call <- if (any(is_it)) sys.frames()[[max(which(is_it))]]
  list(lapply(unname(call$args), lost), lapply(call$keywords, lost))
})()"""

# The arguments whose keys are settings.
_TABLES = {"survival": SurvivalSettings, "reading": ReadingSettings, "settings": AnalysisSettings}


def _as_meant(
    function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    session = getattr(sys.modules["__main__"], "r", None)
    is_r = type(session).__name__ == "R" and session is not None
    by_place, by_name = session[_ASK_R] if is_r else ([], {})  # type: ignore[index]
    by_place = [*[None] * (len(args) - len(by_place)), *by_place]  # R does not pass `self`.
    parameters = inspect.signature(function).parameters
    types = _types_of("settings") if "settings" in parameters else {}
    types |= {name: _evaluated(each.annotation) for name, each in parameters.items()}
    names = [*parameters, *[""] * len(args)]
    return (
        tuple(
            _restored(name, value, types.get(name), lost)
            for name, value, lost in zip(names, args, by_place, strict=False)
        ),
        {
            name: _restored(name, value, types.get(name), dict(by_name).get(name))
            for name, value in keywords.items()
        },
    )


def _types_of(name: str) -> dict[str, Any]:
    return {each.name: each.type for each in settings_of(_TABLES[name])} if name in _TABLES else {}


def _evaluated(annotation: Any) -> Any:
    """An annotation that is text may name a class that is imported only for type checkers."""
    try:
        return eval(annotation, vars(typing) | vars(abc)) if type(annotation) is str else annotation
    except NameError:
        return Any


def _restored(name: str, value: Any, wanted: Any, lost: Any) -> Any:
    """The value as the type that is `wanted`, with what was `lost` of it.

    R has no scalars, and writes whole numbers as doubles. So 2.0 may be an integer, and a single
    value may be a list of one.
    """
    lost = lost or {}
    if "table" in lost and _is_table(value):
        return _table(name, bytes(lost["table"]))
    if lost.get("has_na"):
        raise TreesurrError(f"{name} has an NA. Remove it, or give NULL for the default.")
    is_union = get_origin(wanted) in (UnionType, typing.Union)
    kinds = get_args(wanted) if is_union else (wanted,)
    holders = {get_origin(kind): get_args(kind) for kind in kinds}
    keyed = holders.get(Mapping)
    listed = holders.get(abc.Sequence) or holders.get(abc.Iterable)
    if type(value) is float and value.is_integer() and int in kinds and float not in kinds:
        return int(value)
    is_single = isinstance(value, str | int | float)
    if keyed and (names := lost.get("names")) and all(names):
        value = dict(zip(names, [value] if is_single else value, strict=True))
    elif is_single and not (type(value) in kinds or (type(value) is int and float in kinds)):
        value = [value] if listed or keyed else value
    if keyed and type(value) is list and not listed:
        if value:
            raise TreesurrError(f"{name} needs a name for each value, as in list(a = …, b = …).")
        return {}
    parts = lost.get("parts") or {}
    if keyed and type(value) is dict:
        types = _types_of(name)
        return {
            key: _restored(key, part, types.get(key, keyed[1]), parts.get(key))
            for key, part in value.items()
        }
    if listed and type(value) is list:
        return [_restored(name, part, listed[0], None) for part in value]
    return tuple(value) if tuple in holders and type(value) is list else value


# --------------------------------------------------------------------------------------------------
# Data frames.
# --------------------------------------------------------------------------------------------------


def _is_table(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _table(name: str, serialized: bytes) -> Any:
    """R's own data frame, read as its .rds file would be."""
    from treesurr.tables.r_data import parse_r_data

    table = parse_r_data(Path(name), serialized)
    return table.set_index("row.names") if "row.names" in table else table


def _check_logical(value: Any) -> None:
    """A table that we did not read, and so has no `attrs`, may have left R before this call."""
    if _is_table(value) and not value.attrs:
        logical = [name for name, kind in value.dtypes.items() if kind == "bool"]
        if logical:
            caution("logical-from-r", columns=listing(logical))
