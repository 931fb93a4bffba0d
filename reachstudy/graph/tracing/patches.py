"""While a function is traced, its own modules see versions of `math` and NumPy that take stand-ins.

So do installed packages that it calls; NumPy, SciPy and pandas themselves see the real ones.
"""

import builtins
import math
import random
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial, reduce
from types import FrameType, ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np

from reachstudy.graph.tracing.arrays import logsumexp
from reachstudy.graph.tracing.terms import (
    ARRAY_FUNCTIONS,
    Flag,
    Term,
    Terms,
    as_terms,
    converted,
    elementwise,
    has_terms,
    python_extreme,
    refuse,
    typed,
)
from reachstudy.origins import is_local

_CONVERTERS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_MAKERS = (np.zeros, np.ones, np.empty, np.zeros_like, np.ones_like, np.empty_like, np.eye)
_PATCHED = ("math", "numpy", "scipy")
_NOT_FOLLOWED = {*_PATCHED, *sys.stdlib_module_names, "reachstudy", "pandas", "numba", "pyarrow"}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class _Refusing:
    def __init__(self, reason: str) -> None:
        self.refusal = refuse(reason)

    def __getattr__(self, name: str) -> Any:
        return self.refusal

    def __call__(self, *_: Any, **__: Any) -> None:
        self.refusal()


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return stand_in(getattr(self._module, name))


class _FloatType(type):
    dtype = np.dtype(float)  # so that NumPy takes it for a type
    is_numpy: bool

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Term)

    def __call__(cls, value: Any = 0.0) -> Any:
        return (
            typed(np.asarray(value).item(), cls.is_numpy)
            if has_terms(value)
            else cls.dtype.type(value)
            if cls.is_numpy
            else float(value)
        )


class _Float(metaclass=_FloatType):
    is_numpy = False


class _Float64(_Float):
    is_numpy = True


def _extreme(usual: Callable[..., Any], name: str) -> Callable[..., Any]:
    def extreme(*values: Any, **options: Any) -> Any:
        items = list(values[0] if len(values) == 1 else values)
        if has_terms(items) and "key" not in options:
            return reduce(partial(python_extreme, name), items)
        return usual(items, **options)

    return extreme


def _of_math(usual: Any) -> Callable[..., Any]:
    def function(*values: Any) -> Any:
        name = usual.__name__
        values = (list(values[0]),) if name == "fsum" else values
        if not has_terms(values) or name == "prod":
            return usual(*values)
        values = tuple(
            typed(np.asarray(v).item(), False) if has_terms(v) and name != "fsum" else v
            for v in values
        )
        if name == "fsum":
            return sum(values[0])
        if name == "log" and len(values) == 2:
            return elementwise("log", values[0]) / elementwise("log", values[1])
        if name == "hypot":
            return reduce(lambda a, b: elementwise(name, a, b), values)
        return elementwise("of math.remainder" if name == "remainder" else name, *values)

    return function


def _of_numpy(usual: Any) -> Callable[..., Any]:
    def function(*values: Any, **options: Any) -> Any:
        if any(usual is maker for maker in _MAKERS):  # stand-ins may be put into it
            made = usual(*values, **options)
            return made.astype(object).view(Terms) if made.dtype == float else as_terms(made)
        if not has_terms(values):
            return usual(*values, **options)
        if any(usual is converter for converter in _CONVERTERS):
            dtype = values[1] if values[1:] else options.get("dtype")
            made = usual(values[0], **options | {"dtype": object})
            is_same = (
                isinstance(values[0], Terms)
                and np.dtype(dtype) in (float, object)
                and not any(isinstance(v, Flag) for v in made.flat)
            )
            return as_terms(made) if is_same else converted(made, dtype)
        if special := ARRAY_FUNCTIONS.get(usual):
            return special(*values, **options)
        if isinstance(values[0], list) and all(np.ndim(item) == 0 for item in values[0]):
            values = (as_terms(np.array(values[0], object)), *values[1:])
        return as_terms(usual(*values, **options))

    return function


class _Ufunc(_Module):
    def __call__(self, *values: Any, **options: Any) -> Any:
        listed = (as_terms(np.asarray(v)) if has_terms(v) else v for v in values)
        return self._module(*listed, **options)  # type: ignore[operator]


def stand_in(value: Any) -> Any:
    """The value itself, if it needs none."""
    owner = getattr(value, "__self__", value) if callable(value) else value
    if isinstance(owner, _GENERATORS) or value is random or value is np.random:
        return _Refusing("it draws random numbers; draw them once, outside the function")
    if value is time.time or value is time.perf_counter:
        return _Refusing("it reads the clock")
    if isinstance(value, ModuleType):
        return _Module(value) if value.__name__.split(".")[0] in _PATCHED else value
    if value is np.float64 or value is float:
        return _Float if value is float else _Float64
    if isinstance(value, np.ufunc):
        return _Ufunc(value)  # type: ignore[arg-type]
    if callable(value) and not isinstance(value, type):
        if owner is math:
            return _of_math(value)
        if str(getattr(value, "__module__", "")) in ("numpy", "numpy.linalg"):
            return _of_numpy(value)
        if "scipy.special" in sys.modules and value is sys.modules["scipy.special"].logsumexp:
            return lambda *a, **options: (logsumexp if has_terms(a) else value)(*a, **options)
    return value


_is_users = cache(lambda file: is_local(file) and not file.startswith("<frozen"))


def is_users(frame: FrameType) -> bool:
    name = frame.f_globals.get("__name__", "")
    is_generated = frame.f_code.co_filename[:1] == "<" and name.startswith(("namedtuple", "numpy"))
    return _is_users(frame.f_code.co_filename) and not is_generated


def _is_followed(frame: FrameType) -> bool:
    """The user's code, and that of installed packages other than the numerical libraries."""
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    is_package = frame.f_code.co_filename[:1] != "<" and package not in _NOT_FOLLOWED
    return frame.f_code.co_name != "<module>" and (is_users(frame) or is_package)


@contextmanager
def users_modules_patched() -> Iterator[None]:
    """Each is patched when the first of its functions is entered."""
    patched: dict[int, dict[str, Any]] = {}
    ours = {"float": _Float, "min": _extreme(min, "minimum"), "max": _extreme(max, "maximum")}
    usual_import, usual_trace = builtins.__import__, sys.gettrace()
    saved: list[tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = []

    def on_call(frame: FrameType, *_: Any) -> None:
        if id(names := frame.f_globals) not in patched and _is_followed(frame):
            patched[id(names)], before = names, dict(names)
            changes = {k: new for k, v in before.items() if (new := stand_in(v)) is not v}
            changes |= {name: value for name, value in ours.items() if name not in before}
            saved.append((names, before, changes))
            names.update(changes)

    def importing(name: str, names: Any = None, *rest: Any, **options: Any) -> Any:
        tracing = sys.gettrace()
        sys.settrace(None)  # a module must not keep a stand-in
        try:
            module = usual_import(name, names, *rest, **options)
        finally:
            sys.settrace(tracing)
        return stand_in(module) if id(names) in patched else module

    with ExitStack() as stack:
        stack.enter_context(patch.object(builtins, "__import__", importing))
        stack.callback(_restore, saved)
        stack.callback(sys.settrace, usual_trace)
        sys.settrace(on_call)
        yield


def _restore(saved: list[tuple[dict[str, Any], dict[str, Any], dict[str, Any]]]) -> None:
    for names, before, changes in saved:
        for name in changes.keys() - before.keys():
            names.pop(name, None)
        names.update({name: before[name] for name in changes.keys() & before.keys()})
