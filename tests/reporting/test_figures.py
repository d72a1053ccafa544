"""Every figure of every model holds 24 long labels."""

import warnings
from itertools import combinations, product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import gibbsmith as gs
from tests.support import report_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")]

THINGS = [
    *("purchase requisition", "request for quotation by manager", "supplier's invoice payment"),
    *("order of the northern regional office", "order of the southern regional office", "note"),
]
NAMES = np.array(
    [" ".join(words) for words in product(["Create", "Review", "Amend", "Approve"], THINGS)]
)
RNG = np.random.default_rng(1)
KIND = np.arange(480) % 24
TABLE = pd.DataFrame({"kind": NAMES[KIND], "side": NAMES[1 + np.arange(480) // 240]})
TABLE = TABLE.assign(x=RNG.normal(size=480), y=RNG.normal(KIND / 8), se=RNG.uniform(0.2, 0.5, 480))
VISITS = [list(NAMES[RNG.integers(1, 3, 20).cumsum() % 24]) for _ in range(100)]
WIDE = pd.DataFrame(RNG.normal(4 * (KIND[:120, None] % 2), 1, (120, 24)), columns=NAMES)
SITES = TABLE[:96].assign(east=RNG.random(96), north=RNG.random(96))
PATHS = TABLE.assign(t=np.arange(480) // 24, y=TABLE["x"].groupby(KIND).cumsum())

MODELS = {
    "categories": lambda: gs.RobustRegression(TABLE, "y ~ kind * side"),
    "slopes": lambda: gs.Regression(TABLE, "y ~ x * kind"),
    "effects": lambda: gs.RobustRegression(TABLE, "y ~ (1 | kind)"),
    "series": lambda: gs.Regression(PATHS, "y ~ s(x, by=side) + ar1(t | kind)"),
    "areas": lambda: gs.Regression(
        TABLE, "y ~ bym2(kind)", scale_by="kind", adjacency=np.c_[NAMES[1:], NAMES[:-1]]
    ),
    "studies": lambda: gs.Regression(TABLE[:24], "y ~ (1 | kind)", se="se"),
    "ratings": lambda: gs.Regression(
        TABLE.assign(kind=pd.Categorical(TABLE["kind"], NAMES, True)), "kind ~ y", family="ordinal"
    ),
    "hierarchical": lambda: gs.RobustHierarchical(TABLE, "y", "kind"),
    "spatial": lambda: gs.SpatialGP(SITES, "y ~ kind", ("east", "north"), nu=0.5),
    "sequences": lambda: gs.MarkovChain(VISITS, 1),
    "sequence": lambda: gs.MTD([state for visit in VISITS for state in visit], 2),
    "mixture": lambda: gs.DPMixture(WIDE),
    "brownian": lambda: gs.BrownianMixture(PATHS, "y", time="t", path="kind"),
}


def canvases(model, idata):
    """The report's figures, and those of each plot that needs no argument or just a usual one."""
    report = report_of(model, idata)
    for figure in (*report.figures, *report.check_figures):
        yield figure.caption, figure.render()
    given = {"plot_data": (), "plot_forecast": (idata, 5), "plot_means": (idata, "kind")}
    for name in (name for name in dir(model) if name.startswith("plot_")):
        try:
            getattr(model, name)(*given.get(name, (idata,)))
        except (gs.InputError, TypeError):
            continue
        yield name, plt.gcf()
        plt.close("all")


def faults(canvas):
    renderer = FigureCanvasAgg(canvas).get_renderer()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        canvas.draw(renderer)
    yield from (str(warning.message) for warning in caught)
    whole, inked = (
        canvas.bbox.padded(3),
        canvas.get_tightbbox(renderer).transformed(canvas.dpi_scale_trans),
    )
    if not (whole.contains(*inked.min) and whole.contains(*inked.max)):
        yield "something lies outside"
    every = [ax for ax in canvas.findobj(plt.Axes) if ax.axison]
    if sum(ax.bbox.width * ax.bbox.height for ax in every) < 0.2 * whole.width * whole.height:
        yield "the axes are squeezed"
    for axis in (axis for ax in every for axis in (ax.xaxis, ax.yaxis)):
        labels = [t for t in axis.get_ticklabels() if t.get_text() and t.get_rotation() % 90 == 0]
        if len({label.get_text() for label in labels if "…" in label.get_text()}) < sum(
            "…" in label.get_text() for label in labels
        ):
            yield "two labels are alike"
        boxes = [label.get_window_extent(renderer).padded(-1.5) for label in labels]
        if any(first.overlaps(second) for first, second in combinations(boxes, 2)):
            yield f"labels overlap on the {axis.axis_name} axis"


@pytest.mark.parametrize("name", MODELS)
def test_figures_hold_24_long_labels(name):
    model = MODELS[name]()
    idata = model.fit(draws=50, chains=2, cores=1, random_seed=1)
    found = {caption: list(faults(canvas)) for caption, canvas in canvases(model, idata)}
    assert len(found) > 5
    assert {caption: own for caption, own in found.items() if own} == {}
