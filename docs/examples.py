"""Runs the examples on the manual's pages. ``make figures`` keeps the figures that they draw.

A picture that directly follows a block of Python is that block's figure. Each holds a digest of
the code that drew it, by which the tests know one that is out of date.
"""

import hashlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parent
OVERVIEW = DOCS / "figures" / "overview.png"

#: The page of each model, and the title of its first figure in the overview.
MODELS = {
    "regression": "RobustRegression: how children's faces grow",
    "hierarchical": "RobustHierarchical: Michelson's experiments",
    "spatial": "SpatialGP: Colorado's rain in 1975",
    "markov": "MTD: Dublin's wind, days ahead",
    "mixture": "DPMixture: kinds of iris",
    "brownian": "BrownianMixture: the S&P 500 in the 1990s",
}

_BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.S | re.M)


class Block(NamedTuple):
    """One example. `digest` covers it and all before it, whose variables it may use."""

    code: str
    picture: Path | None
    digest: str


def blocks(page: Path) -> list[Block]:
    found, seen = [], hashlib.sha256()
    for code, picture in _BLOCK.findall(page.read_text(encoding="utf-8")):
        seen.update(code.encode())
        found.append(Block(code, page.parent / picture if picture else None, seen.hexdigest()))
    return found


def openings() -> str:
    """The digests of the six first examples, of which the overview is made."""
    return " ".join(blocks(DOCS / f"{name}.md")[0].digest for name in MODELS)


def run(page: Path) -> Iterator[tuple[Block, Figure]]:
    """Run a page's examples in turn, and give the figure of each that has a picture."""
    namespace = {"__name__": "example"}
    for number, block in enumerate(blocks(page), 1):
        plt.close("all")
        exec(compile(block.code, f"{page}, block {number}", "exec"), namespace)
        if block.picture:
            if len(plt.get_fignums()) != 1:
                raise ValueError(f"The block above {block.picture.name} must draw one figure.")
            yield block, plt.gcf()


def _tile(figure: Figure, title: str) -> np.ndarray:
    figure.set(size_inches=(5.6, 3.4), dpi=100)
    figure.suptitle(title, x=0.02, horizontalalignment="left", fontweight="bold", fontsize=11)
    figure.get_layout_engine().set(rect=(0, 0.03, 0.98, 0.97))
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())


def main(pages: list[Path]) -> None:
    """Draw the figures of some pages; and the overview, if those of all six models are there."""
    plt.switch_backend("agg")
    tiles = {}
    for page in pages:
        if any(block.picture for block in blocks(page)):
            for block, figure in run(page):
                figure.savefig(block.picture, dpi=100, metadata={"Comment": block.digest})
                if page.stem in MODELS and page.stem not in tiles:
                    tiles[page.stem] = _tile(figure, MODELS[page.stem])
    if len(tiles) == len(MODELS):
        ordered = [tiles[name] for name in MODELS]
        rows = [np.hstack(ordered[k : k + 2]) for k in range(0, len(ordered), 2)]
        plt.imsave(OVERVIEW, np.vstack(rows), metadata={"Comment": openings()})


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or sorted(DOCS.rglob("*.md")))
