"""``python -m benchmarks calibration [model …]`` runs the study, and rewrites its table.

Each model's figures are kept in ``build/benchmarks``, so that one can be measured again.
"""

import json
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import numpy as np

from benchmarks import page
from benchmarks.calibration.study import Cell, measure

MODELS = (
    "regression",
    "responses",
    "structured",
    "hierarchical",
    "spatial",
    "mtd",
    "chain",
    "mixture",
    "brownian",
)

#: The least coverage of any quantity under any truth, and the least mean over a model's.
EACH, MEAN = 0.85, 0.92


def _mean(cells: Sequence[Cell]) -> float:
    return float(np.mean([cell.coverage for cell in cells]))


def _text(cell: Cell) -> str:
    coverage = f"**{100 * cell.coverage:.0f}** ± {100 * cell.error:.0f}"
    return f"{coverage} ({float(f'{cell.width:.2g}'):,g}; {cell.excess:.1f}×)"


def _table(model: str, cells: Sequence[Cell]) -> str:
    """A row for each truth, and a column for each quantity."""
    quantities = list(dict.fromkeys(cell.quantity for cell in cells))
    rows = []
    for truth in dict.fromkeys(cell.truth for cell in cells):
        own = {cell.quantity: cell for cell in cells if cell.truth == truth}
        texts = {name: _text(cell) for name, cell in own.items()}
        replicates = str(max(cell.replicates for cell in own.values()))
        rows.append([truth, replicates, *(texts.get(name, "–") for name in quantities)])
    lowest = min(cell.coverage for cell in cells)
    title = f"**`{model}`**: {_mean(cells):.1%} on average, and at least {lowest:.1%}."
    return f"{title}\n\n{page.table(['Truth', 'Replicates', *quantities], rows)}"


def main(chosen: Sequence[str], folder: Path, manual: Path) -> None:
    """Measure the chosen models, or all. It fails if any falls short of `EACH` or `MEAN`."""
    if set(chosen) - set(MODELS):
        raise SystemExit(f"Choose from {', '.join(MODELS)}.")
    files = {name: folder / f"calibration-{name}.json" for name in MODELS}
    short = []
    for name in chosen or MODELS:
        module, cells = import_module(f"benchmarks.calibration.{name}"), []
        for truth in module.TRUTHS:
            cells += (found := measure(truth))
            print(f"{truth.name}: {found[0].warned:.0%} of the fits gave a warning", flush=True)
        files[name].write_text(json.dumps([module.MODEL, cells]))
        print(_table(module.MODEL, cells), end="\n\n", flush=True)
        if _mean(cells) < MEAN or min(cell.coverage for cell in cells) < EACH:
            short.append(module.MODEL)
    if all(path.exists() for path in files.values()):
        kept = (json.loads(path.read_text()) for path in files.values())
        tables = [_table(model, [Cell(*cell) for cell in cells]) for model, cells in kept]
        page.replace([manual], {"calibration": "\n\n".join(tables)})
    if short:
        raise SystemExit(f"The default intervals cover too rarely: {', '.join(short)}.")
