"""Load the pickles that folders hold, which may name modules of ours by their earlier names."""

import io
import pickle
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import cloudpickle

_MOVED = {
    **{f"engine.{name}": [f"compiler.{name}"] for name in ("kernel", "lanes", "simd")},
    "engine.batch": ["methods.batch"],
    "engine.guarded": ["methods.guarded.scheme"],
    "engine.compiled": ["compiler.evaluator"],
    "engine.methods": ["methods.registry"],
    "engine.rivals": ["methods.rivals.scipy", "methods.referee"],
    "engine.schemes": ["methods.paper"],
    **{f"problems.{name}": [f"graph.{name}"] for name in ("graph", "formula", "scope")},
    "problems.usercode": ["usercode.code"],
    "store.results": ["answers.results"],
}


def _module(name: str) -> Any:
    if not (homes := _MOVED.get(name.partition("reachstudy.")[2])):
        return import_module(name)
    modules = [import_module(f"reachstudy.{home}") for home in homes]
    return SimpleNamespace(**{key: item for each in modules for key, item in vars(each).items()})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("cloudpickle") and name == "subimport":  # how it stores a module
            return _module
        if module.partition("reachstudy.")[2] in _MOVED:
            return getattr(_module(module), name)
        return super().find_class(module, name)


def unpickle(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data)).load()


def released_pickle(value: object) -> bytes:
    """To hash for a function's identity, which must not change when what it refers to moves."""
    data = cloudpickle.dumps(value)
    if getattr(value, "__module__", "") != "reachstudy.answers.results":
        return data
    body = data[11:].replace(b"\x1areachstudy.answers.results", b"\x18reachstudy.store.results")
    return data[:3] + len(body).to_bytes(8, "little") + body  # after the length of its frame
