"""The example data sets."""

from importlib.resources import files

import pandas as pd

from gibbsmith.core.checks import one_of
from gibbsmith.data import sst

BUNDLED = (
    "bacteria",
    "colorado_elevation",
    "colorado_rain",
    "epilepsy",
    "galaxies",
    "housing",
    "iris",
    "irish_wind",
    "michelson",
    "motors",
    "orthodont",
    "ovary",
    "ozone",
    "sids",
    "sids_neighbours",
    "sids_outlines",
    "sp500",
    "uk_lung_deaths",
)


def load(name: str, *, download: bool = False) -> pd.DataFrame:
    """Return an example data set.

    Parameters
    ----------
    name
        One of:

        - ``"galaxies"``: `velocity` of 82 galaxies, in km/s.
        - ``"iris"``: the length and width of the sepals and petals of 150 flowers in cm, with their
          `species`.
        - ``"michelson"``: `experiment`, `run`, and `speed` of light in km/s above 299,000.
        - ``"orthodont"``: `child`, `sex`, `age` in years, and a `distance` in the skull in mm.
        - ``"bacteria"``: `child`, whether given the `drug`, `week`, and whether `infected`.
        - ``"epilepsy"``: `patient`, `treatment`, `baseline` count, `age`, `period`, `seizures`.
        - ``"housing"``: a tenant's `building`, `influence`, `contact` and ordered `satisfaction`.
        - ``"motors"``: `celsius`, the `hours` to a failure, and their `censoring`.
        - ``"ozone"``: `date`, `ozone` in ppb, `wind` in mph and `temperature` in °F, in New York.
        - ``"ovary"``: `mare`, `time` in cycles from an ovulation, and its large `follicles`.
        - ``"sids"``: `births` and sudden infant `deaths`, by `county` and `period`.
        - ``"sids_neighbours"``: each `county` and `neighbour` that touch, once.
        - ``"sids_outlines"``: each `county`'s `outline` in degrees, as well-known text.
        - ``"colorado_rain"``: `station`, `lon`, `lat`, `elevation` in m, `year`, `rain` in cm.
        - ``"colorado_elevation"``: `lon`, `lat`, `elevation` on a grid around those stations.
        - ``"irish_wind"``: `date`, and Dublin's mean wind `speed` in knots.
        - ``"sp500"``: the S&P 500's log return `ret` in percent, on each trading day of the 1990s.
        - ``"uk_lung_deaths"``: `year`, `month`, `deaths`.
        - ``"sst"``: Mediterranean sea temperatures, `id`, `lat`, `lon`, `temp`, `n`, `type`.
          Not bundled: ``sst.dat`` is sought in the folder that the environment variable
          ``GIBBSMITH_DATA`` names, then in the cache.
    download
        Fetch ``"sst"`` into the cache if it is in neither place. Nothing else uses the network.

    Returns
    -------
    pandas.DataFrame
        A new copy on every call.

    Raises
    ------
    InputError
        If the name is unknown, or ``"sst"`` is absent, altered or cannot be fetched.

    Examples
    --------
    >>> gs.data.load("galaxies").shape
    (82, 1)
    """
    if one_of(name, (*BUNDLED, "sst"), "name") == "sst":
        return sst.read(download=download)
    with (files("gibbsmith.data") / f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file, dtype={"station": str})
    if "date" in table:
        table["date"] = pd.to_datetime(table["date"])
    for column in ("influence", "satisfaction") if name == "housing" else ():
        table[column] = pd.Categorical(table[column], ["low", "medium", "high"], ordered=True)
    return table
