"""The measured tables of the manual. Each replaces the text between its two markers."""

import os
import platform
import re
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from gibbsmith.models.shared.narrative import number

Rows = Sequence[Mapping[str, Any]]

#: Speeds within this ratio differ by no more than one run does from the next.
LEVEL = 1.25

COST = ["Time, peak memory", "R-hat, ESS"]

#: Entries of Heaton et al. (2019), as Sainsbury-Dale et al. (2024) quote them.
PUBLISHED = [
    ["SPDE, the best published entry", "1.10", "1.53", "0.83", "–", "120 min on 2 cores", "–"],
    ["Conjugate NNGP, published", "1.21", "1.64", "0.85", "95%", "2 min on 10 cores", "–"],
]


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _round(value: float) -> str:
    """Two significant digits: a timing is no surer than that."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"


def _seconds(value: float) -> str:
    return f"{_round(value)} s" if value else "–"


def _races(rows: Rows) -> str:
    notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))

    def cells(row: Mapping[str, Any]) -> list[str]:
        return [
            row["work"],
            row["peer"] + (f"<sup>{notes.index(row['note']) + 1}</sup>" if row["note"] else ""),
            f"{_round(row['ours'])} {row['unit']}",
            _round(row["theirs"]),
            f"**{_round(row['ratio'])}×**" if row["agrees"] else "void",
            row["agreement"] + ("" if row["agrees"] else ": they differ"),
        ]

    speeds = table(["Work", "Peer", "Ours", "Peer's", "Ratio", "Answers"], map(cells, rows))
    return "\n".join([speeds, "", *(f"{k}. {note}" for k, note in enumerate(notes, 1))])


def _steps(rows: Rows) -> str:
    def cells(row: Mapping[str, Any]) -> list[str]:
        ratio = row["ratio"]
        verdict = f"**Wins, {_round(ratio)}×**" if ratio > 1 else f"Loses, {_round(1 / ratio)}×"
        verdict = "Level" if 1 / LEVEL < ratio < LEVEL else verdict
        verdict = verdict if row["agrees"] else "Void: the answers differ"
        speeds = _round(row["ours"]), row["peer"], _round(row["theirs"])
        return [f"`{row['note']}`", row["work"], *speeds, verdict]

    headings = ["Step", "Model", "ESS/s", "What to use otherwise", "Its ESS/s", "The step"]
    return table(headings, map(cells, rows))


def _waits(rows: Rows) -> str:
    def cells(row: Mapping[str, Any], when: str) -> list[str]:
        ours, nuts = row["gibbs"][when], row["nuts"][when]
        return [_seconds(ours), _seconds(nuts), f"**{_round(nuts / ours)}×**"]

    def health(fit: Mapping[str, float]) -> str:
        return f"{fit['r_hat']:.3f}, {_round(fit['ess_bulk'])}"

    first = ["First ever: Gibbs", "NUTS", "Ratio"]
    later = ["Later: Gibbs", "NUTS", "Ratio"]
    return table(
        ["Work", *first, *later, "R-hat, ESS: Gibbs", "NUTS"],
        (
            [
                r["work"],
                *cells(r, "first"),
                *cells(r, "later"),
                health(r["gibbs"]),
                health(r["nuts"]),
            ]
            for r in rows
        ),
    )


def _sizes(row: Mapping[str, Any]) -> list[str]:
    return [f"{_seconds(size['seconds'])}, {number(size['peak'])} MB" for size in row["sizes"]]


def _by_size(headings: Sequence[str], rows: Rows) -> str:
    return table(["Work", *headings], ([row["work"], row["usual"], *_sizes(row)] for row in rows))


def _cost(row: Mapping[str, Any]) -> list[str]:
    return [
        _sizes({"sizes": [row]})[0] if "seconds" in row else "–",
        f"{row['r_hat']:.3f}, {_round(row['ess'])}" if "ess" in row else "–",
    ]


def _scores(rows: Rows) -> str:
    def cells(row: Mapping[str, Any]) -> list[str]:
        errors = (f"{row[key]:.2f}" for key in ("mae", "rmse", "crps"))
        return [row["method"], *errors, f"{row['coverage']:.1%}", *_cost(row)]

    headings = ["Method", "MAE", "RMSE", "CRPS", "In the 95% interval", *COST]
    return table(headings, [*map(cells, rows), *PUBLISHED])


def _fields(rows: Rows) -> str:
    headings = ["Sites", "Angle, 95% interval", "Ratio, 95% interval", *COST]
    return table(headings, ([r["sites"], r["angle"], r["ratio"], *_cost(r)] for r in rows))


def _terms(rows: Rows) -> str:
    def cells(row: Mapping[str, Any]) -> list[str]:
        return [row["work"], *(cell for size in [*row["sizes"], {}][:2] for cell in _cost(size))]

    return table(["Work", *COST, "At ten times the size", COST[1]], map(cells, rows))


def _classes(rows: Rows) -> str:
    def cells(row: Mapping[str, Any]) -> list[str]:
        figures = (f"{row[key]:.3f}" for key in ("index", "mclust", "stable", "held_out"))
        return [row["data"], row["method"], *figures, _seconds(row["seconds"])]

    headings = ["Data", "Method", "Index", "mclust's", "Between seeds", "Held out", "Time"]
    return table(headings, map(cells, rows))


def _returns(rows: Rows) -> str:
    cells = (
        [r["kernel"], _seconds(r["seconds"]), f"{r['r_hat']:.3f}", _round(r["ess"])] for r in rows
    )
    return table(["Kernel", "Time", "R-hat", "ESS"], cells)


PARTS = {
    "races": _races,
    "waits": _waits,
    "growth": partial(_by_size, ["Usual size", "1×", "10×", "100×"]),
    "limits": partial(_by_size, ["Size", "Time, peak memory"]),
    "terms": _terms,
    "scores": _scores,
    "fields": _fields,
    "classes": _classes,
    "returns": _returns,
    "steps": _steps,
}


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    names = ("pymc", "numba", "numpy", "nutpie", "scikit-learn", "hmmlearn", "arch", "gpboost")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in names)
    ask = "suppressMessages(library(rjags)); cat(format(jags.version()))"
    jags = subprocess.run(["Rscript", "-e", ask], capture_output=True, text=True, check=True).stdout
    return (
        f"Measured on {os.cpu_count()} cores ({named[1] if named else platform.machine()}), with "
        f"Python {platform.python_version()}, {versions} and JAGS {jags}."
    )


def rewrite(paths: Sequence[Path], figures: Mapping[str, Rows]) -> None:
    """Write the tables of speed, and the machine that measured them."""
    tables = {part: PARTS[part](rows) for part, rows in figures.items()}
    replace(paths, {"machine": _machine()} | tables)


def replace(paths: Sequence[Path], blocks: Mapping[str, str]) -> None:
    """Put each new block into the page that has its markers."""
    texts = {path: path.read_text(encoding="utf-8") for path in paths}
    for name, block in blocks.items():
        start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
        ((path, text),) = ((path, text) for path, text in texts.items() if start in text)
        before, after = text[: text.index(start)], text[text.index(end) :]
        texts[path] = f"{before}{start}\n\n{block}\n\n{after}"
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
