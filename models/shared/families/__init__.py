"""The distributions that a response may have. A family's line in `FAMILIES` registers it."""

import dataclasses
from typing import Any

from gibbsmith.core.checks import listing, one_of
from gibbsmith.core.errors import InputError
from gibbsmith.models.shared.families.base import Family
from gibbsmith.models.shared.families.binomial import Binomial
from gibbsmith.models.shared.families.counts import NegativeBinomial, Poisson
from gibbsmith.models.shared.families.gamma import Gamma
from gibbsmith.models.shared.families.measurements import Normal, Student
from gibbsmith.models.shared.families.ordinal import Ordinal

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (Normal, Student, Binomial, Poisson, NegativeBinomial, Gamma, Ordinal)
}


def choose(family: str, **options: Any) -> Family:
    """The named family, with those of its options that are not None or False."""
    kind = FAMILIES[one_of(family, FAMILIES, "family")]
    given = {name: value for name, value in options.items() if value is not None}
    given = {name: value for name, value in given.items() if value is not False or name == "nu"}
    if "variance" in given:
        if "se" in given:
            raise InputError("Give se or variance, but not both: one is the square of the other.")
        given["se"] = given.pop("variance")
    squared = options.get("variance") is not None
    for name in (name for name in given if name not in kind.options):
        takers = listing(other.name for other in FAMILIES.values() if name in other.options)
        name = "variance" if squared and name == "se" else name
        raise InputError(f"{name} is for the family {takers}, and not for {family!r}.")
    return dataclasses.replace(kind(), squared=squared, **given)
