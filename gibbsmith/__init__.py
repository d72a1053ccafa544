"""Hand-derived Gibbs samplers as PyMC step methods, with ready Bayesian analyses."""

from typing import TYPE_CHECKING

from gibbsmith.core.imports import find_folders_beside, lazy_names

# A model's line here also registers it for saved fits, reports and the command line.
if TYPE_CHECKING:
    from gibbsmith import custom_steps as custom_steps
    from gibbsmith import data as data
    from gibbsmith.core.errors import FitWarning as FitWarning
    from gibbsmith.core.errors import InputError as InputError
    from gibbsmith.data.tables import read_table as read_table
    from gibbsmith.models.brownian.model import BrownianMixture as BrownianMixture
    from gibbsmith.models.hierarchical.model import RobustHierarchical as RobustHierarchical
    from gibbsmith.models.markov.coding import code_bins as code_bins
    from gibbsmith.models.markov.coding import code_changes as code_changes
    from gibbsmith.models.markov.model import MTD as MTD
    from gibbsmith.models.markov.model import MarkovChain as MarkovChain
    from gibbsmith.models.markov.order import select_order as select_order
    from gibbsmith.models.markov.sequences import sequences as sequences
    from gibbsmith.models.mixture.model import DPMixture as DPMixture
    from gibbsmith.models.refitting import fit_many as fit_many
    from gibbsmith.models.regression.model import Regression as Regression
    from gibbsmith.models.regression.model import RobustRegression as RobustRegression
    from gibbsmith.models.spatial.model import SpatialGP as SpatialGP
    from gibbsmith.reporting.comparison import compare as compare
    from gibbsmith.reporting.page import report as report
    from gibbsmith.reporting.samplers import compare_samplers as compare_samplers
    from gibbsmith.reporting.storage import load as load
    from gibbsmith.reporting.storage import save as save

__version__ = "0.3.0"

find_folders_beside(__file__)

__all__, __getattr__, __dir__ = lazy_names(__name__)
