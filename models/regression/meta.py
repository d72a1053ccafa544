"""What a meta-analysis reports: how far its studies' true effects differ."""

import numpy as np
import pandas as pd
from scipy import special

from gibbsmith.core.errors import InputError
from gibbsmith.core.results import golden_sequence
from gibbsmith.core.types import Floats, Values
from gibbsmith.models.regression.covariates import Grid
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.population import Population
from gibbsmith.models.shared.predictive import intervals
from gibbsmith.models.shared.transforms import BackTransform

#: Each draw gives so many values of a new study's effect, one from each stratum of its Normal.
STRATA = 32


def require_known_errors(table: Table, method: str) -> None:
    if table.family.se is None:
        raise InputError(
            f"{method} is for a meta-analysis, whose rows have known errors: give se= or variance=."
        )


def typical_variance(table: Table) -> float:
    """Higgins and Thompson's (2002) typical variance within a study, (k − p)/tr P.

    P = W − WX(XᵀWX)⁻¹XᵀW, where W holds the precisions of the k rows, and X has p terms.
    """
    weights = table.rows.se**-2
    basis = np.linalg.qr(table.rows.x / table.rows.se[:, None])[0]
    return float(np.subtract(*basis.shape) / (weights @ (1 - np.sum(basis**2, axis=1))))


def variances(draws: Parameters) -> Values:
    """By factor, the draws of the variance of its effects zu, averaged over the rows."""
    table, found = draws.table, {}
    for factor, (own, _) in zip(table.factors, table.ranef.spans(), strict=True):
        z = np.linalg.qr(table.rows.z[:, own], mode="r")
        found[factor.name] = np.sum((z @ draws.root[:, own]) ** 2, axis=(1, 2)) / table.rows.y.size
    return found


def quantities(draws: Parameters) -> Values:
    """Draws of the pooled mean; and with group effects, of the rows of `heterogeneity`."""
    mean, each = Population(draws).means(Grid())[:, 0], variances(draws)
    if not each:
        return {"mean": mean}
    total: Floats = np.sum(list(each.values()), axis=0)
    noise = special.ndtri((np.arange(STRATA)[:, None] + golden_sequence(mean.size)) / STRATA)
    whole = total + typical_variance(draws.table)
    found = {"mean": mean, "prediction": (mean + np.sqrt(total) * noise).ravel()}
    found |= {"tau": np.sqrt(total), "tau2": total, "I2": 100 * total / whole}
    for name, own in each.items() if len(each) > 1 else ():
        found |= {f"tau2[{name}]": own, f"I2[{name}]": 100 * own / whole}
    return found


def heterogeneity(draws: Parameters, back: BackTransform | None, prob: float) -> pd.DataFrame:
    require_known_errors(draws.table, "heterogeneity")
    if not draws.table.factors:
        raise InputError(
            "This model has one effect for all studies, and so no heterogeneity. Add a group term, "
            "as in (1 | study)."
        )
    rows = {}
    for name, values in quantities(draws).items():
        values = back.inverse(values) if back and name in ("mean", "prediction") else values
        rows[name] = {k: v.item() for k, v in intervals(values[:, None], prob).items()}
        rows[name]["median"] = np.median(values)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")
    return table[["mean", "median", "sd", "lower", "upper"]]


def study_names(table: Table) -> pd.Index:
    """Each row's level of the factor that has the most, or else its own label."""
    if not table.factors:
        return table.labels
    k = int(np.argmax([factor.size for factor in table.factors]))
    return table.factors[k].labels[table.rows.level[:, k]]
