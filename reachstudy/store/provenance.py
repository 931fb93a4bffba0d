"""What computed the results. It names no host, user or path, so a folder can be published."""

import os
import platform
import re
import sys
from functools import cache
from importlib.metadata import packages_distributions, version
from pathlib import Path

import reachstudy
from reachstudy.usercode.code import UserCode

PACKAGES = ("numpy", "numba", "llvmlite", "scipy", "pyarrow", "dask", "distributed")


@cache
def software() -> dict[str, str]:
    """What the client and all workers of a sweep must have in common."""
    ours = {"reachstudy": reachstudy.__version__}
    python = {"python": ".".join(platform.python_version_tuple()[:2])}
    return ours | python | {package: version(package) for package in PACKAGES}


@cache
def machine() -> dict[str, str]:
    """What may differ between workers, and may change the last bits of sin, exp or pow."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return {
        "cpu": model[1] if model else platform.processor() or platform.machine(),
        "compiled for": os.environ.get("NUMBA_CPU_NAME") or "host",
        "system": f"{platform.system()} {platform.machine()} {' '.join(platform.libc_ver())}",
        "python build": platform.python_version(),
    }


def libraries(code: UserCode) -> dict[str, str]:
    """The versions of the installed libraries that a user's code imports."""
    imports = code.imports - {"reachstudy", *PACKAGES, *sys.stdlib_module_names}
    names = {name for module in imports for name in _distributions().get(module, ())}
    return {name: version(name) for name in sorted(names - {"reachstudy", *PACKAGES})}


_distributions = cache(packages_distributions)


def differences(old: dict[str, str], new: dict[str, str]) -> list[str]:
    """The keys whose values differ."""
    return [key for key in old | new if old.get(key) != new.get(key)]
