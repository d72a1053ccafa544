"""The public interface as plain data.

At a release, ``python tests/interface/describe.py > tests/interface/<commit>.json`` records it.
"""

import inspect
import json
import pkgutil
import re
from pathlib import Path
from typing import get_args

import gibbsmith as gs
from gibbsmith import cli


def signature(function):
    """Each parameter as "name kind", or "name kind default"."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def resolve(path):
    """The object of a dotted path. Public names are imported on first use."""
    return pkgutil.resolve_name(path)


def _entries(path):
    found = resolve(path)
    if inspect.ismodule(found):
        yield path, None
        for name in found.__all__:
            yield from _entries(f"{path}.{name}")
    elif inspect.isclass(found) and not issubclass(found, BaseException):
        yield path, signature(found.__init__)
        for name, member in inspect.getmembers(found, callable):
            if name[0] != "_" and getattr(member, "__module__", "").startswith("gibbsmith"):
                yield f"{path}.{name}", signature(member)
    else:
        yield path, signature(found) if inspect.isfunction(found) else None


def names(manual):
    """All that the package exports, and every import path that the manual shows."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in sorted(manual.rglob("*.md")))
    paths = {"gibbsmith", "gibbsmith.cli.main", *re.findall(r"^::: (\S+)", text, re.M)}
    for module, listed in re.findall(r"^from (gibbsmith\S*) import (.*)", text, re.M):
        paths |= {f"{module}.{name.strip()}" for name in listed.split(",")}
    paths |= set(re.findall(r"\| `(gibbsmith\.\S+)` \|", text))
    packages = {path for path in paths if inspect.ismodule(resolve(path))}
    listed = {path for path in packages if hasattr(resolve(path), "__all__")}
    entries = (entry for path in sorted(paths - packages | listed) for entry in _entries(path))
    return dict.fromkeys(sorted(packages)) | dict(entries)


def _choices(hint):
    inner = (choice for part in get_args(hint) for choice in _choices(part))
    return [hint] if isinstance(hint, str) else sorted(inner)


def commands(app=cli.app, path="gibbsmith"):
    """For each command, whether each flag is required, and the words that it takes."""
    found = {}
    for name in app:
        if not name.startswith("-"):
            found |= commands(app[name], f"{path} {name}")
    if app.default_command:
        found[path] = {
            flag: [argument.required, *_choices(argument.hint)]
            for argument in app.assemble_argument_collection(
                default_parameter=cli.app.default_parameter
            )
            if not argument.children
            for flag in argument.names
        }
    return found


if __name__ == "__main__":
    manual = Path(gs.__file__).parents[1] / "docs"
    parts = {"names": names(manual), "commands": commands()}
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in parts.items()
    )
    print("{" + ", ".join(blocks) + "}")
