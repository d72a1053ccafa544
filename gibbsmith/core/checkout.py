"""Importing from a clone that has no symbolic links, as Git for Windows makes by default."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_LINKED = ("custom_steps", "data", "models")


class _Beside:
    """Finds the subpackages that stand beside the package's folder."""

    def __init__(self, root: Path) -> None:
        self._root = str(root)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, folder = name.partition(".")
        if package == "gibbsmith" and folder in _LINKED:
            return PathFinder.find_spec(name, [self._root])
        return None


def find_folders_beside(init: str) -> None:
    """Follow the links ourselves if they were checked out as text files."""
    package = Path(init).resolve().parent
    if all(not (package / name).is_dir() and (package.parent / name).is_dir() for name in _LINKED):
        sys.meta_path.insert(0, _Beside(package.parent))
