"""``python -m benchmarks answers`` times what follows a large fit, beside that fit."""

from pathlib import Path

from benchmarks import measure, page, responses

_CALLS = {
    "means": "model.means(idata, {focus!r}, by={by!r})",
    "contrasts": "model.contrasts(idata, {focus!r}, by={by!r})",
    "slopes": "model.slopes(idata, {number!r}, by={by!r})",
    "report": "gs.report(idata)",
}

# Writing 5 to clear_refs starts the peak again, so that each call has its own.
_TIMED = """
def timed(call):
    open("/proc/self/clear_refs", "w").write("5")
    began = time.perf_counter()
    exec(call, globals())
    peak = int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024
    return time.perf_counter() - began, peak
"""

_INSTEVAL = """
formula = "y ~ C(service) * C(dept) + studage + lectage + (1|s) + (1|d)"
model = gs.Regression(pd.read_csv({path!r}), formula, family={family!r})
"""

_GROUPS = """
rng, g = np.random.default_rng(0), np.arange(25_000) // 5
y = rng.normal(size=5000)[g] + rng.normal(size=g.size)
model = gs.RobustHierarchical(dict(y=y, g=g), "y", "g")
"""


def _row(work: str, setup: str, calls: dict[str, str]) -> list[str]:
    calls = {"fit": "idata = model.fit(random_seed=1, cores=1, progressbar=False)"} | calls
    each = f"{{name: timed(call) for name, call in {calls!r}.items()}}"
    found = measure.in_new_process(setup + _TIMED, each, value="result")["value"]
    cells = {name: f"{s:.2g} s, {peak:,.0f} MB" for name, (s, peak) in found.items()}
    cells["fit"] = "{:,.0f} s, {:,.0f} MB".format(*found["fit"])
    print(work, cells, flush=True)
    return [work, *(cells.get(name, "–") for name in ("fit", *_CALLS))]


def main(manual: Path) -> None:
    def calls(**names: str | None) -> dict[str, str]:
        return {name: call.format(**names) for name, call in _CALLS.items()}

    path, rows = str(measure.outside("insteval.csv.gz")), []
    for family in ("normal", "ordinal"):
        setup = _INSTEVAL.format(path=path, family=family)
        asked = calls(focus="service", by="dept", number="lectage")
        rows.append(_row(f"InstEval, {family}: service in each of 14 departments", setup, asked))
    million = responses.SIMULATED.format(rows="1_000_000", first="40_000", second="10_000")
    million = million.replace("x=x,", "x=x, arm=a % 2,").replace("~ x", "~ C(arm) * x")
    asked = calls(focus="arm", by=None, number="x")
    rows.append(_row("A million simulated rows, yes or no", million, asked))
    asked = {"contrasts": "model.contrasts(idata)", "report": _CALLS["report"]}
    rows.append(_row("Hierarchical, 5,000 simulated groups", _GROUPS, asked))
    headings = ["Work", "`fit`", *(f"`{name}`" for name in _CALLS)]
    page.replace([manual], {"answers": page.table(headings, rows)})
