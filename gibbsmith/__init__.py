"""Hand-derived Gibbs samplers as PyMC step methods, with four ready Bayesian analyses."""

from typing import TYPE_CHECKING

from gibbsmith.core.checkout import find_folders_beside
from gibbsmith.core.errors import FitWarning, InputError
from gibbsmith.core.lazy import lazy_names

if TYPE_CHECKING:
    from gibbsmith import custom_steps, data
    from gibbsmith.data.tables import read_table
    from gibbsmith.models.batch import fit_many
    from gibbsmith.models.hierarchical.model import RobustHierarchical
    from gibbsmith.models.markov.chain import MarkovChain
    from gibbsmith.models.markov.coding import code_bins, code_changes
    from gibbsmith.models.markov.model import MTD
    from gibbsmith.models.markov.order import select_order
    from gibbsmith.models.mixture.model import DPMixture
    from gibbsmith.models.spatial.model import SpatialGP
    from gibbsmith.reporting.comparison import compare
    from gibbsmith.reporting.page import report
    from gibbsmith.reporting.samplers import compare_samplers
    from gibbsmith.reporting.storage import load, save

__version__ = "0.1.0"

find_folders_beside(__file__)

__all__ = [
    "MTD",
    "DPMixture",
    "FitWarning",
    "InputError",
    "MarkovChain",
    "RobustHierarchical",
    "SpatialGP",
    "code_bins",
    "code_changes",
    "compare",
    "compare_samplers",
    "custom_steps",
    "data",
    "fit_many",
    "load",
    "read_table",
    "report",
    "save",
    "select_order",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "custom_steps": None,
        "data": None,
        "read_table": "data.tables",
        "fit_many": "models.batch",
        "RobustHierarchical": "models.hierarchical.model",
        "MarkovChain": "models.markov.chain",
        "code_bins": "models.markov.coding",
        "code_changes": "models.markov.coding",
        "MTD": "models.markov.model",
        "select_order": "models.markov.order",
        "DPMixture": "models.mixture.model",
        "SpatialGP": "models.spatial.model",
        "compare": "reporting.comparison",
        "report": "reporting.page",
        "compare_samplers": "reporting.samplers",
        "load": "reporting.storage",
        "save": "reporting.storage",
    },
)
