"""A user's Python object, packed with its local modules so that any worker can run it."""

import ast
import hashlib
import importlib
import importlib.abc
import importlib.util
import pickletools
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from reachstudy.errors import InputError, suggest
from reachstudy.origins import is_local
from reachstudy.text import read_bytes
from reachstudy.usercode.pickles import unpickle


class Source(NamedTuple):
    path: Path  # a folder for a package without __init__.py
    text: bytes


@dataclass(frozen=True, eq=False)
class UserCode:
    name: str
    sources: dict[str, Source]  # by module name
    module: str = ""  # where `name` is defined, for code from a file
    pickled: bytes = b""  # the object itself, for code from a running program
    description: str = ""  # a hash of what `pickled`, or an installed module, does
    reference: str = ""  # "package.module:name", if it was named so
    live: Any = None  # the object, for a run in this process
    details: str = ""  # a hash of what `description`, which run ids hold, leaves out

    @property
    def is_only_named(self) -> bool:
        """By a reader, which must not run it."""
        return not (self.module or self.pickled) and self.live is None

    @cached_property
    def hashes(self) -> dict[str, str]:
        """What identifies this code, by part, so that a change can be named."""
        files = {
            f"{module.replace('.', '/')}.py": _hash(source.text.replace(b"\r\n", b"\n"))
            for module, source in sorted(self.sources.items())
        }
        return files | {f"{self.name}()": self.description}

    @property
    def imports(self) -> set[str]:
        """The top-level names of what it imports from elsewhere."""
        names = [n for module, text in self.sources.items() for n in _imported_names(module, text)]
        names += [self.module] * bool(self.module)
        if self.pickled:
            words = (word for _, word, _ in pickletools.genops(self.pickled))
            names += [word for word in words if isinstance(word, str) and word in sys.modules]
        return {name.partition(".")[0] for name in names} - self.sources.keys()

    @cached_property
    def key(self) -> str:
        """Equal for objects that share their modules."""
        return repr(([(s.path, _hash(s.text)) for s in self.sources.values()], self.description))

    @property
    def path(self) -> Path | None:
        return self.sources[self.module].path if self.module in self.sources else None

    @property
    def home(self) -> str:
        """Its file or module, for messages."""
        return self.path.name if self.path and not self.reference else self.module or "python"

    def afresh(self) -> "UserCode":
        """To be imported again: the data that it read when last imported may have changed."""
        _MODULES.pop(self.key, None)
        return self

    @contextmanager
    def loaded(self) -> Iterator[Any]:
        """The object, with its modules importable from the packed sources and only meanwhile."""
        modules = _MODULES.setdefault(self.key, {})
        hidden = {name: sys.modules.pop(name) for name in self.sources if name in sys.modules}
        importer = _IMPORTERS[self.key] = _IMPORTERS.get(self.key) or _Importer(self.sources)
        sys.meta_path.insert(0, importer)
        sys.path += importer.roots  # for the processes that it starts, as joblib does
        sys.modules.update(modules)
        try:
            yield self._find()
        finally:
            sys.meta_path.remove(importer)
            for root in importer.roots:
                if root in sys.path:
                    del sys.path[-1 - sys.path[::-1].index(root)]
            modules.update({n: sys.modules.pop(n) for n in self.sources if n in sys.modules})
            sys.modules.update(hidden)

    def _find(self) -> Any:
        if self.live is not None:
            return self.live
        if self.pickled:
            return unpickle(self.pickled)
        try:
            module = importlib.import_module(self.module)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"importing {self.home} raised {describe_error(error)}; mend the file"
            ) from None
        if not hasattr(module, self.name):
            names = [name for name, value in vars(module).items() if callable(value)]
            cure = suggest(self.name, names) if names else "define it there"
            raise InputError(f"{self.home} defines no '{self.name}'; {cure}")
        return getattr(module, self.name)


# Set in a sandbox: what puts a module's file into its workspace; and what to do when a call of the
# model has ended.
PLACE_SOURCE: list[Callable[[Path, bytes], Path]] = []
AFTER_CALL: list[Callable[[], None]] = []
_IMPORTERS: dict[str, "_Importer"] = {}
_MODULES: dict[str, dict[str, ModuleType]] = {}  # a slow import is paid once in a process


def describe_error(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}".removesuffix(": ")[:500]
    return text.encode(errors="replace").decode()


def from_reference(reference: str, folder: Path) -> UserCode:
    """Pack `file.py:name` or `package.module:name`, which is looked for in `folder` first."""
    file, _, name = reference.strip().rpartition(":")
    is_module = not file.endswith(".py") and all(map(str.isidentifier, file.split(".")))
    if not (is_module or file.endswith(".py")) or not name.isidentifier():
        raise InputError(
            f"'{reference}' does not name Python code; "
            'write it as "file.py:name" or "package.module:name"'
        )
    if is_module:
        return _from_module(file, name, folder.resolve())
    path = (folder / Path(file).expanduser()).resolve()
    # A file called code.py or my.model.py must not shadow a library or look like a package.
    usable = path.stem.isidentifier() and path.stem not in sys.stdlib_module_names
    module = path.stem if usable else f"_{path.stem.replace('.', '_')}_"
    sources = {module: Source(path, read_bytes(path))}
    add_local_imports(_imported_names(module, sources[module]), path.parent, sources)
    return UserCode(name, sources, module).afresh()


def _from_module(module: str, name: str, folder: Path) -> UserCode:
    """The user's own package travels to the workers. An installed one must be there already."""
    top, sources = module.partition(".")[0], dict[str, Source]()
    add_local_imports([module], folder, sources)
    code = UserCode(name, {}, module, reference=f"{module}:{name}")
    spec = None if module in sources else importlib.util.find_spec(top)
    if module not in sources and not spec:
        raise InputError(f"there is no module '{top}' in {folder} or installed; check the name")
    places = spec and (list(spec.submodule_search_locations or ()) or [str(spec.origin)])
    if places and is_local(places[0]):
        sources.clear()
        add_local_imports([module], Path(str(places[0])).parent, sources)
    if module in sources:
        return replace(code, sources=sources).afresh()
    with code.loaded() as found:
        homes = dict.fromkeys([module, getattr(found, "__module__", module)])
    files = [getattr(sys.modules.get(home), "__file__", None) for home in homes]
    return replace(code, description=_hash(b"".join(read_bytes(Path(f)) for f in files if f)))


def add_local_imports(names: Iterable[str], root: Path, sources: dict[str, Source]) -> None:
    """Add each named module that lies under `root`, and in turn what that imports."""
    for dotted in names:
        parts = dotted.split(".")
        for depth in range(1, len(parts) + 1):
            module, stem = ".".join(parts[:depth]), root.joinpath(*parts[:depth])
            if module in sources:
                continue
            files = [stem / "__init__.py", stem.parent / f"{stem.name}.py"]
            if parts[0] in ("", "reachstudy") or parts[0] in sys.stdlib_module_names:
                break
            if file := next((file for file in files if file.is_file()), None):
                sources[module] = Source(file, read_bytes(file))
                add_local_imports(_imported_names(module, sources[module]), root, sources)
            elif stem.is_dir() and (depth > 1 or not _is_installed(module)):
                sources[module] = Source(stem, b"")
            else:
                break


def _is_installed(module: str) -> bool:
    spec = importlib.util.find_spec(module)
    return spec is not None and spec.origin is not None


def _imported_names(module: str, source: Source) -> Iterator[str]:
    try:
        tree = ast.parse(source.text)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{source.path.name} is not valid Python: {error}") from None
    package = module.split(".") + (["__init__"] if source.path.name == "__init__.py" else [])
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module=origin, names=names, level=level):
                base = (package[:-level] if level else []) + ([origin] if origin else [])
                yield from (".".join([*base, alias.name]) for alias in names)
            case ast.Call(
                func=ast.Attribute(attr="import_module") | ast.Name("import_module" | "__import__"),
                args=[ast.Constant(str(name)), *_],
            ):
                yield name


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports from the packed sources, so an edit during a sweep cannot slip into it."""

    def __init__(self, sources: dict[str, Source]) -> None:
        self.sources = sources
        self.places = {
            n: PLACE_SOURCE[0](*s) if PLACE_SOURCE else s.path for n, s in sources.items()
        }
        tops = (
            path for name, path in self.places.items() if "." not in name and path.is_absolute()
        )
        self.roots = list({str(path.parents[path.name == "__init__.py"]) for path in tops})

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self.sources:
            return None
        file = self.sources[name].path
        is_package = file.name == "__init__.py" or file.suffix != ".py"
        spec = ModuleSpec(name, self, origin=str(self.places[name]), is_package=is_package)
        spec.has_location = True
        return spec

    def exec_module(self, module: ModuleType) -> None:
        source = self.sources[module.__name__]
        exec(compile(source.text, source.path, "exec"), vars(module))
