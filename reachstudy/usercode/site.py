"""Where users' code finds its files."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Site:
    """Paths are absolute, and as the client sees them."""

    folder: Path  # the study's
    cwd: Path  # which relative paths in the code start from
    roots: dict[Path, int]  # folders whose files may travel to workers, with their inodes
    declared: dict[str, list[Path]]  # each problem's `files`

    @classmethod
    def of(
        cls, folder: Path, cwd: Path, code: list[Path], declared: dict[str, list[Path]]
    ) -> "Site":
        roots = {root: root.stat().st_ino for root in (folder, *(file.parent for file in code))}
        return cls(folder, cwd, roots, declared)

    @property
    def tops(self) -> list[Path]:
        """The folders that a workspace has a copy of."""
        return [self.cwd, *self.roots]

    @property
    def is_visible(self) -> bool:
        """Whether this machine has the client's own folders, and not others of the same name."""
        try:
            return all(root.stat().st_ino == inode for root, inode in self.roots.items())
        except OSError:
            return False

    def may_send(self, path: Path) -> bool:
        """Hidden files, such as keys, travel only when declared."""
        inside = [path.relative_to(root) for root in self.roots if path.is_relative_to(root)]
        is_open = any(not any(part[0] == "." for part in rest.parts) for rest in inside)
        return is_open or any(path in files for files in self.declared.values())
