"""The covariance's structure, and the grids that carry the prior of ν, φ and γ²."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbsmith.core.checks import as_numbers, listing, one_of, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.correlation import MAX_NU, STRETCH
from gibbsmith.custom_steps.kernels.spatial.priors import Grid, PriorPowers, site_spacing

MAX_POINTS = {"nu": 10, "ranges": 500, "nuggets": 500}

#: The default values of ν, which are equally likely, and the paper's.
SMOOTHNESS, PAPER_SMOOTHNESS = (0.5, 1.5, 2.5), 2.5

#: Both powers in the default priors of φ and γ².
PRIOR_POWER = 0.25

#: The end of a grid shapes a posterior that has more than this share of its draws there.
EDGE_SHARE = 0.05

#: The likelihood levels off before the ends of a default grid, so the draws reach them in the
#: ordinary way. With this share there, it is still rising.
STRAINED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Structure:
    """The user's choice of covariance. An axis that is None comes from the data."""

    smoothness: Floats | None
    ranges: Floats | None
    nuggets: Floats | None
    site_noise: bool
    time_field: str | None
    anisotropy: bool
    neighbors: int | None
    paper: bool

    @property
    def nu(self) -> Floats:
        return np.array(SMOOTHNESS) if self.smoothness is None else self.smoothness

    @property
    def powers(self) -> PriorPowers:
        """The priors of φ and γ². Given values are equally likely, as are all the paper's."""
        return PriorPowers(
            *(PRIOR_POWER * (axis is None and not self.paper) for axis in self.axes[1:])
        )

    @property
    def axes(self) -> tuple[Floats, Floats | None, Floats | None]:
        return self.nu, self.ranges, self.nuggets

    @property
    def gridded(self) -> bool:
        """Whether the user gave several ranges or several nuggets."""
        return any(axis is not None and axis.size > 1 for axis in self.axes[1:])

    @property
    def free(self) -> tuple[str, ...]:
        """The continuous parameters of ψ. The paper's covariance has none."""
        names = {None: (), "independent": ("omega",), "ar1": ("omega", "rho")}[self.time_field]
        return ("kappa",) * self.site_noise + names + STRETCH * self.anisotropy


def read_structure(
    nu: Any,
    ranges: Any,
    nuggets: Any,
    site_noise: Any,
    time_field: Any,
    anisotropy: Any,
    neighbors: Any,
    priors: Any = None,
) -> Structure:
    """Check the arguments that choose the covariance."""
    paper = one_of(priors, (None, "paper"), "priors") == "paper"
    if nu is None and paper:
        nu = PAPER_SMOOTHNESS
    return Structure(
        None if nu is None else read_smoothness(nu),
        None if ranges is None else _axis(ranges, "ranges"),
        None if nuggets is None else _axis(nuggets, "nuggets"),
        bool(one_of(site_noise, (False, True), "site_noise")),
        one_of(time_field, (None, "independent", "ar1"), "time_field"),
        bool(one_of(anisotropy, (False, True), "anisotropy")),
        None if neighbors is None else whole(neighbors, "neighbors"),
        paper,
    )


def read_smoothness(nu: Any) -> Floats:
    """One or several values of ν."""
    values = _axis(nu, "nu")
    if values[-1] > MAX_NU:
        raise InputError(f"nu can be at most {MAX_NU:g}, not {values[-1]:g}.")
    return values


def _axis(given: Any, name: str) -> Floats:
    values = as_numbers([given] if np.isscalar(given) else given, name)
    if not 0 < values.size <= MAX_POINTS[name]:
        raise InputError(f"{name} takes 1 to {MAX_POINTS[name]} values, not {values.size:,}.")
    if not (values > 0).all():
        raise InputError(f"{name} must be above zero, not {listing(values[~(values > 0)])}.")
    axis, counts = np.unique(values, return_counts=True)
    if axis.size < values.size:
        raise InputError(f"{name} holds {listing(axis[counts > 1])} more than once.")
    return axis


def warn_about_grid(
    structure: Structure, grid: Grid, places: Floats, nu: Floats, phi: Floats, gamma2: Floats
) -> None:
    """Warn if the range has collapsed, or if draws pile up at an end of a grid.

    The messages hold no estimate, so that those of many refits merge into one.
    """
    spacing = site_spacing(places)
    # At √(8ν) φ the correlation has fallen to about 0.14, whatever ν is.
    collapsed = grid.phi.size > 1 and np.median(np.sqrt(8 * nu) * phi) < spacing
    if collapsed:
        advice = (
            "The data show no spatial correlation at the distances between these sites."
            if structure.site_noise
            else "Lasting quirks of single sites do this; with several records a site, "
            "site_noise=True gives them a term of their own."
        )
        warn(
            "The range has collapsed: the correlation dies out between neighbouring sites, so "
            f"maps show the bare trend. {advice}"
        )
    for symbol, argument, given, axis, draws in (
        ("φ", "ranges", structure.ranges, grid.phi, phi),
        ("γ²", "nuggets", structure.nuggets, grid.gamma2, gamma2),
    ):
        if axis.size < 3:
            continue
        band = int(0.03 * axis.size)  # An edge is the outermost 3% of the axis.
        lower = np.mean(draws < np.sqrt(axis[band] * axis[band + 1]))
        upper = np.mean(draws > np.sqrt(axis[-1 - band] * axis[-2 - band]))
        for side, share in (
            ("lower", 0 if collapsed and symbol == "φ" else lower),
            ("upper", upper),
        ):
            if share > (STRAINED_SHARE if given is None else EDGE_SHARE):
                warn(
                    f"The posterior of {symbol} sits at the {side} edge of its grid, so that "
                    f"bound shapes the result. Look at plot_grid, and pass wider {argument}=."
                )
