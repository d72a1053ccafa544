"""Labels that are easy to mangle, and the form of a model's examples."""

from collections.abc import Callable
from typing import Any, NamedTuple

SCRIPT, MATHS = "<script>", "$x_1$"
VALUE = f"{SCRIPT} {MATHS} mg/L"


class Example(NamedTuple):
    """``build(data)`` is a small model. One that is `main` also gets the tests of manners.

    Without `conditional`, no latent variables make its records independent, as `to_pymc` needs.
    Unless it `adds_up`, its pointwise log-likelihoods do not sum to the log-likelihood.
    """

    build: Callable[[Any], Any]
    data: Any
    analyses: Callable[[Any, Any], dict]
    main: bool = False
    proper: bool = True
    conditional: bool = True
    adds_up: bool = True
