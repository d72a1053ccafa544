"""Rebuilding a model from the data and settings that its result holds."""

from importlib import import_module
from typing import NamedTuple

from gibbsmith.core import compat, encoding
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.imports import registered_models
from gibbsmith.core.types import Result
from gibbsmith.models.base import SUBCLASSES, Model
from gibbsmith.models.definition import Definition

#: The format of saved fits. Raise it with any change that another release could misread, and bring
#: older files up to date in `reporting/migrations.py`.
FORMAT = 4
FORMAT_KEY = "gibbsmith_format"


class Rebuilt(NamedTuple):
    """A model and its definition, with the warnings that rebuilding them gave."""

    model: Model
    definition: Definition
    notices: list[str]


def _class_named(name: str) -> type[Model]:
    # A result names its class, and only registered modules are ever imported on its word.
    if home := registered_models().get(name):
        return getattr(import_module(home), name)
    if name not in SUBCLASSES:
        raise InputError(
            f"This is a fit of a model called {name!r}, which is not defined here. "
            "Import its class first, or upgrade gibbsmith."
        )
    return SUBCLASSES[name]


def require_fit(result: Result) -> None:
    """Refuse anything but a whole result of `fit`."""
    attrs = compat.group(result, "posterior").attrs
    if not {"model", "settings", "fingerprint", "method"} <= set(attrs):
        raise InputError(
            "This result does not come from a gibbsmith model's fit(), or has lost its "
            "attributes. For a result of pm.sample, use ArviZ's own functions."
        )
    if result.attrs.get(FORMAT_KEY, FORMAT) != FORMAT:
        raise InputError(
            "This result was read directly from a file that another release of gibbsmith wrote. "
            "Open that file with gs.load, which keeps the meaning of its settings."
        )
    compat.group(result, "constant_data")


def rebuild(result: Result) -> Rebuilt:
    """The model of which `result` is a fit."""
    require_fit(result)
    attrs = compat.group(result, "posterior").attrs
    table = encoding.decode_table(compat.group(result, "constant_data"))
    kind = _class_named(attrs["model"])
    with held_warnings() as notices:
        definition = kind._kind.restore(table, encoding.loads(attrs["settings"]))
    model = kind._holding(definition)
    # Another release of pandas or of this library may encode the same input differently.
    model._fingerprint = attrs["fingerprint"]
    return Rebuilt(model, definition, notices)
