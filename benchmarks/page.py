"""The measured tables of the performance page. Each replaces the text between its two markers."""

import os
import platform
import re
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from gibbsmith.models.shared.narrative import number

Rows = Sequence[Mapping[str, Any]]


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _round(value: float) -> str:
    """Two significant digits: a timing is no surer than that."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"


def _seconds(value: float) -> str:
    return f"{_round(value)} s" if value else "–"


def _races(rows: Rows) -> str:
    speeds = _table(
        ["Work", "Peer", "Measure", "Ours", "Peer's", "Ratio", "Target", "Answers"],
        (
            [
                row["work"],
                row["peer"],
                row["unit"],
                _round(row["ours"]),
                _round(row["theirs"]),
                f"**{_round(row['ratio'])}×**" if row["agrees"] else "void",
                f"{row['target']:,g}×" + (", missed" if row["ratio"] < row["target"] else ""),
                row["agreement"] + ("" if row["agrees"] else ": they differ"),
            ]
            for row in rows
        ),
    )
    notes = "\n".join(f"- *{r['work']}; {r['peer']}.* {r['note']}" for r in rows if r["note"])
    times = _table(
        ["Work", "Peer", "Our run", "Peer's compilation", "Peer's run", "Peer's first result"],
        (
            [
                row["work"],
                row["peer"],
                *map(_seconds, (row["our_seconds"], row["peer_setup"], row["their_seconds"])),
                _seconds(row["peer_setup"] + row["their_seconds"]),
            ]
            for row in rows
            if row["their_seconds"]
        ),
    )
    return f"{speeds}\n\n{notes}\n\nThe same runs in seconds:\n\n{times}"


def _waits(rows: Rows) -> str:
    def cells(row: Mapping[str, Any], when: str) -> list[str]:
        ours, nuts = row["gibbs"][when], row["nuts"][when]
        return [_seconds(ours), _seconds(nuts), f"**{_round(nuts / ours)}×**"]

    def health(fit: Mapping[str, float]) -> str:
        return f"{fit['r_hat']:.3f}, {_round(fit['ess_bulk'])}"

    first = ["First ever: Gibbs", "NUTS", "Ratio"]
    later = ["Later: Gibbs", "NUTS", "Ratio"]
    return _table(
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


def _growth(rows: Rows) -> str:
    headings = ["Work", "Usual size", "1×", "10×", "100×"]
    return _table(headings, ([row["work"], row["usual"], *_sizes(row)] for row in rows))


def _limits(rows: Rows) -> str:
    headings = ["Work", "Size", "Time, peak memory"]
    return _table(headings, ([row["work"], row["usual"], *_sizes(row)] for row in rows))


PARTS = {"races": _races, "waits": _waits, "growth": _growth, "limits": _limits}


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    names = ("pymc", "numba", "numpy", "nutpie", "scikit-learn", "hmmlearn", "arch")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in names)
    ask = "suppressMessages(library(rjags)); cat(format(jags.version()))"
    jags = subprocess.run(["Rscript", "-e", ask], capture_output=True, text=True, check=True).stdout
    return (
        f"Measured on {os.cpu_count()} cores ({named[1] if named else platform.machine()}), with "
        f"Python {platform.python_version()}, {versions} and JAGS {jags}."
    )


def rewrite(path: Path, figures: Mapping[str, Rows]) -> None:
    """Put the new tables into the page."""
    text = path.read_text(encoding="utf-8")
    blocks = {"machine": _machine()} | {part: PARTS[part](rows) for part, rows in figures.items()}
    for name, block in blocks.items():
        start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
        text = f"{text[: text.index(start)]}{start}\n\n{block}\n\n{text[text.index(end) :]}"
    path.write_text(text, encoding="utf-8")
