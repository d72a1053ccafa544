# Former names, until their users are rewritten.
# ruff: noqa: F401, I001
from gibbsmith.models.shared.student import OUTLIER_WEIGHT as THRESHOLD
from gibbsmith.models.shared.student import FEWEST_DRAWS
from gibbsmith.models.shared.student import summary_draws as spaced
from gibbsmith.models.shared.student import quasi_random_gammas as even_gammas
from gibbsmith.models.shared.student import summarise_weights as weights
from gibbsmith.models.shared.student import outlier_sentence as finding
