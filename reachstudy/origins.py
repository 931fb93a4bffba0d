"""Whose a source file is."""

import site
import sysconfig
from pathlib import Path

_LIBRARIES = [
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent),
]


def is_local(file: str | None) -> bool:
    """Whether it is the user's, and not an installed library's."""
    return file is not None and not any(Path(file).is_relative_to(root) for root in _LIBRARIES)
