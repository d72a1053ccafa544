"""``python -m benchmarks [application …]`` measures, and rewrites the manual's tables.

Each application's figures are kept in ``build/benchmarks``, so that one can be measured again.
``python -m benchmarks calibration`` runs the calibration study instead, ``claims`` the study of the
reports' headlines, and ``answers`` the timings of what follows a fit.
"""

import json
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks import answers, claims, measure, page
from benchmarks.calibration import command as calibration

APPLICATIONS = (
    "hierarchical",
    "regression",
    "responses",
    "structured",
    "spatial",
    "sites",
    "markov",
    "mixture",
    "clusters",
    "brownian",
    "own_models",
)
PAGES = ("performance.md", "many-sites.md", "steps/index.md")
SCALES = (1, 10, 100)
ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "build" / "benchmarks"


def _wait(wait: measure.Wait) -> dict[str, Any]:
    row: dict[str, Any] = {"work": wait.work}
    for method in ("gibbs", "nuts"):
        call = f"model.fit({method!r}, random_seed=1, progressbar=False)"
        first, later = measure.first_and_later(wait.setup, call, measure.HEALTH)
        row[method] = {"first": first["seconds"], "later": later["seconds"], **later["value"]}
        row["imported"] = later["imported"]
    return row


def _size(growth: measure.Growth, scale: int) -> dict[str, float]:
    found = measure.in_new_process(f"scale = {scale}\n{growth.setup}", growth.call)
    return {"seconds": found["seconds"], "peak": found["peak"]}


def _growth(growth: measure.Growth, scales: tuple[int, ...]) -> dict[str, Any]:
    if len(scales) > 1:
        _size(growth, 1)  # Fills the kernel cache, so that no size pays for compiling.
    sizes = [_size(growth, scale) for scale in scales]
    return {"work": growth.work, "usual": growth.usual, "sizes": sizes}


def _measure(module: Any, part: str) -> list[dict[str, Any]]:
    items = getattr(module, part, list)()
    if part == "races":
        return [race._asdict() for race in items]
    if part == "waits":
        return [_wait(wait) for wait in items]
    if part in ("growth", "limits"):
        return [_growth(growth, SCALES if part == "growth" else (1,)) for growth in items]
    return list(items)


def main(chosen: list[str]) -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    if chosen[:1] == ["calibration"]:
        return calibration.main(chosen[1:], FIGURES, ROOT / "docs" / "correctness.md")
    if chosen == ["claims"]:
        return claims.main(ROOT / "docs" / "correctness.md")
    if chosen == ["answers"]:
        return answers.main(ROOT / "docs" / "performance.md")
    unknown = set(chosen) - {*APPLICATIONS, *page.PARTS}
    if unknown:
        raise SystemExit(f"Choose from {', '.join((*APPLICATIONS, *page.PARTS))}, or calibration.")
    warnings.simplefilter("ignore")
    for part in [name for name in page.PARTS if name in chosen] or page.PARTS:
        for application in [name for name in APPLICATIONS if name in chosen] or APPLICATIONS:
            rows, skipped = [], len(measure.SKIPPED)
            with measure.optional(f"the {part} of {application}"):
                rows = _measure(import_module(f"benchmarks.{application}"), part)
            if len(measure.SKIPPED) == skipped:
                (FIGURES / f"{application}-{part}.json").write_text(json.dumps(rows))
            if rows:
                print(page.PARTS[part](rows), end="\n\n", flush=True)
    files = {part: [FIGURES / f"{a}-{part}.json" for a in APPLICATIONS] for part in page.PARTS}
    if measure.SKIPPED:
        print(*measure.SKIPPED, "So the manual's tables stay as they are.", sep="\n")
    elif all(path.exists() for paths in files.values() for path in paths):
        figures = {
            part: [row for path in paths for row in json.loads(path.read_text())]
            for part, paths in files.items()
        }
        page.rewrite([ROOT / "docs" / name for name in PAGES], figures)


if __name__ == "__main__":
    main(sys.argv[1:])
