"""Pack a live object, such as a notebook's function, and tell when it is the same one again.

Pickles cannot serve as identity: they hold file names, line numbers and random class ids.
"""

import dis
import functools
import hashlib
import importlib.util
import sys
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle

from reachstudy.errors import InputError
from reachstudy.origins import is_local
from reachstudy.usercode.code import (
    Source,
    UserCode,
    add_local_imports,
    describe_error,
    from_reference,
)
from reachstudy.usercode.pickles import released_pickle


def pack_code(value: Any, folder: Path) -> UserCode:
    """Pack a reference or a live object."""
    if isinstance(value, UserCode):
        return value
    return from_reference(value, folder) if isinstance(value, str) else from_object(value)


def for_this_process(value: Any) -> UserCode:
    """The object itself is called, so it need not be one that can be pickled."""
    if isinstance(value, UserCode):
        return value
    try:
        return replace(from_object(value), live=value)
    except InputError:
        return UserCode(getattr(value, "__name__", type(value).__name__), {}, live=value)


def from_object(value: Any) -> UserCode:
    survey = _Survey()
    registered: set[ModuleType] = set()
    try:
        description = repr(survey.describe(value))
        known = cloudpickle.list_registry_pickle_by_value()
        registered = {module for module in survey.modules if module.__name__ not in known}
        for module in registered:
            cloudpickle.register_pickle_by_value(module)
        pickled = cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"the function cannot be sent to workers ({describe_error(error)}); "
            'put it in a file and name it as "file.py:name"'
        ) from None
    finally:
        for module in registered:
            cloudpickle.unregister_pickle_by_value(module)
    name = getattr(getattr(value, "update", value), "__name__", type(value).__name__)
    digest = hashlib.sha256(description.encode()).hexdigest()[:16]
    details = hashlib.sha256(repr(survey.details).encode()).hexdigest()[:16]
    return UserCode(name, survey.sources, pickled=pickled, description=digest, details=details)


class _Survey:
    """Walks all that an object's behaviour depends on, short of installed libraries."""

    def __init__(self) -> None:
        self.modules: set[ModuleType] = set()
        self.sources: dict[str, Source] = {}
        self.open: list[int] = []
        self.details: list[Any] = []

    def describe(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str | bytes):
            return value
        if id(value) in self.open:
            return "itself"
        self.open.append(id(value))
        parts = self._parts(value)
        described = [self.describe(part) for part in parts] if isinstance(parts, list) else parts
        self.open.pop()
        return described

    def _parts(self, value: Any) -> list[Any] | str:
        match value:
            case list() | tuple():
                return list(value)
            case set() | frozenset():
                return sorted(value, key=repr)
            case dict():
                return list(value.items())
            case CodeType():
                arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
                # The first is x, whatever it is called.
                self.details += [arguments[1:], value.co_argcount, value.co_exceptiontable]
                return [value.co_code, value.co_consts, value.co_names]
            case functools.partial():
                return [value.func, value.args, value.keywords]
            case MethodType():
                return [value.__func__, value.__self__]
            case property():
                return [value.fget]
            case ModuleType():
                if not self._is_users(value.__name__):
                    return value.__name__
                return [item for item in vars(value).items() if not item[0].startswith("__")]
            case FunctionType() if self._is_users(value.__module__):
                self.details.append(self.describe(sorted(vars(value).items())))
                used = [(name, value.__globals__.get(name)) for name in self._globals(value)]
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                return [value.__code__, value.__defaults__, value.__kwdefaults__, used, cells]
            case type() if self._is_users(value.__module__):
                members = [
                    (name, member)
                    for name, member in sorted(vars(value).items())
                    if isinstance(member, FunctionType) or not name.startswith(("__", "_abc"))
                ]
                return [value.__bases__, members]
        if hasattr(value, "__wrapped__"):  # a cache or a compiler around the user's function
            return [value.__wrapped__]
        home = type(value).__module__
        if hasattr(value, "__dict__") and (home.startswith("reachstudy") or self._is_users(home)):
            is_ours = home.startswith("reachstudy") and is_dataclass(value)
            idle = {each.name for each in fields(value) if not each.compare} if is_ours else ()
            return [type(value), {k: v for k, v in vars(value).items() if k not in idle}]
        return hashlib.sha256(released_pickle(value)).hexdigest()

    def _is_users(self, name: str) -> bool:
        module = sys.modules.get(name)
        if module is None or name == "__main__":
            return True
        if is_local(getattr(module, "__file__", None)):
            self.modules.add(module)
        return module in self.modules

    def _globals(self, function: FunctionType) -> list[str]:
        """The global names that a function reads. Local modules that it imports are packed."""
        names, codes = set(), [function.__code__]
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
            for instruction in dis.get_instructions(code):
                if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    names.add(instruction.argval)
                elif instruction.opname == "IMPORT_NAME" and instruction.argval:
                    self._pack(instruction.argval, code.co_names)
        return sorted(names)

    def _pack(self, module: str, members: tuple[str, ...]) -> None:
        spec = importlib.util.find_spec(module.partition(".")[0])
        if spec and spec.has_location and is_local(spec.origin):
            root = Path(str(spec.origin)).parents[1 if spec.submodule_search_locations else 0]
            add_local_imports((f"{module}.{member}" for member in members), root, self.sources)
