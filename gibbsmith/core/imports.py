"""How the package is imported: its public names on first use, and its folders without links.

Importing PyMC takes seconds, so a public name imports its module only when it is used. A package
lists each name once, as an import under ``if TYPE_CHECKING``, which editors read too.
"""

import ast
import sys
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any


@cache
def homes(package: str) -> dict[str, str]:
    """The module from which a package takes each of its public names."""
    tree = ast.parse(Path(str(sys.modules[package].__file__)).read_bytes())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    lines = (line for line in block.body if isinstance(line, ast.ImportFrom))
    return {alias.name: str(line.module) for line in lines for alias in line.names}


def lazy_names(package: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__all__``, ``__getattr__`` and ``__dir__``."""
    known = homes(package)

    def get(name: str) -> Any:
        if name not in known:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        # ArviZ 0.23 announces its successor on import, which this library supports already.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major", FutureWarning)
        if known[name] == package:
            return import_module(f"{package}.{name}")
        setattr(sys.modules[package], name, getattr(import_module(known[name]), name))
        return getattr(sys.modules[package], name)

    return sorted(known), get, lambda: sorted(known)


def registered_models() -> dict[str, str]:
    """The module of each model: of the public classes, those that ``gibbsmith.models`` defines."""
    ours = homes("gibbsmith").items()
    return {k: home for k, home in ours if k[0].isupper() and home.startswith("gibbsmith.models.")}


def find_folders_beside(init: str) -> None:
    """Find the linked subpackages if the links are text files, as Git for Windows makes them."""
    package = Path(init).resolve().parent
    if (package / "models").is_file():
        sys.modules["gibbsmith"].__path__.append(str(package.parent))
