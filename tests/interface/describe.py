"""The public interface as plain data: the names and flags that the manual shows, and no others.

At a release, ``python tests/interface/describe.py > tests/interface/<commit>.json`` records it.
"""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name
from typing import get_args

import gibbsmith as gs
from gibbsmith import cli


def signature(function):
    """Each parameter as "name kind", or "name kind default"."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def _listed(reference):
    """Each path that the reference shows, with its list of ``members``, or None if it has none."""
    entries = re.findall(r"^::: (\S+)((?:\n +.*)*)", reference, re.M)
    members = {path: re.search(r" members: \[(.*)\]", options) for path, options in entries}
    return {path: found and found[1].split(", ") for path, found in members.items()}


def _methods(kind, listed):
    """A class's public methods, but for any that its entry, or that of a base, leaves out."""
    methods = {
        name: member
        for name, member in inspect.getmembers(kind, callable)
        if name[0] != "_" and getattr(member, "__module__", "").startswith("gibbsmith")
    }
    for path, members in listed.items():
        if members and issubclass(kind, base := resolve_name(path)):
            methods = {k: v for k, v in methods.items() if k in members or not hasattr(base, k)}
    return methods


def _entries(path, listed):
    found = resolve_name(path)
    if inspect.ismodule(found):
        yield path, None
        for name in found.__all__:
            yield from _entries(f"{path}.{name}", listed)
    elif inspect.isclass(found) and not issubclass(found, BaseException):
        yield path, signature(found.__init__)
        for name, method in _methods(found, listed).items():
            yield f"{path}.{name}", signature(method)
    else:
        yield path, signature(found) if inspect.isfunction(found) else None


def names(manual):
    """The signature of each name that the manual's reference shows."""
    listed = _listed((manual / "reference.md").read_text(encoding="utf-8"))
    return dict(entry for path in sorted(listed) for entry in _entries(path, listed))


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


def shown_commands(manual):
    """`commands`, without the flags that no page of the manual shows."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in manual.rglob("*.md"))
    shown = set(re.findall(r"--[\w-]+", text))
    return {
        command: {flag: v for flag, v in flags.items() if flag in shown or flag[0] != "-"}
        for command, flags in commands().items()
    }


if __name__ == "__main__":
    manual = Path(gs.__file__).parents[1] / "docs"
    parts = {"names": names(manual), "commands": shown_commands(manual)}
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in parts.items()
    )
    print("{" + ", ".join(blocks) + "}")
