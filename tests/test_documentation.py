"""Every example that a reader can copy is run: docstrings, the README, the manual, notebooks."""

import doctest
import importlib
import json
import pkgutil
import re
import sys
import warnings

import numpy as np
import pytest
from PIL import Image

import gibbsmith as gs
from docs import examples
from tests.support import ROOT, outside_data

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MODULES = [module.name for module in pkgutil.walk_packages(gs.__path__, "gibbsmith.")]


def code(page):
    return "".join(block.code for block in examples.blocks(page))


def name(path):
    return str(path.relative_to(ROOT))


def lend_outside_data(source, monkeypatch):
    """Only code that loads the sea temperatures needs them, and is skipped without them."""
    if '"sst"' in source:
        monkeypatch.setenv("GIBBSMITH_DATA", str(outside_data("sst.dat").parent))


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.both_stacks
@pytest.mark.slow
def test_the_examples_in_docstrings_give_what_they_show():
    outcomes = {
        module: doctest.testmod(
            importlib.import_module(module),
            extraglobs={"gs": gs, "np": np},
            optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
        )
        for module in MODULES
    }
    assert [module for module, outcome in outcomes.items() if outcome.failed] == []
    assert sum(outcome.attempted for outcome in outcomes.values()) > len(gs.__all__)


def on_its_stacks(page):
    """The README, and a page that calls ArviZ or PyMC itself, are run on both."""
    both = page.name == "README.md" or re.search(r"\b(az|pm)\.", code(page))
    marks = [pytest.mark.both_stacks] if both else []
    # Its default fits take as long as those of a dozen other pages.
    marks += [pytest.mark.release] if page.stem == "brownian" else []
    return pytest.param(page, marks=marks, id=name(page))


# test_coming_from.py runs that page, with the calls in its tables.
RUN_HERE = [page for page in PAGES if code(page) and page.stem != "coming-from"]


@pytest.mark.slow
@pytest.mark.parametrize("page", [on_its_stacks(page) for page in RUN_HERE])
def test_the_examples_on_a_page_run_without_a_deprecation(page, monkeypatch):
    lend_outside_data(code(page), monkeypatch)
    with warnings.catch_warnings(record=True) as caught:
        for block, figure in examples.run(page):
            figure.canvas.draw()
            with Image.open(block.picture) as kept:
                assert kept.size == pytest.approx(figure.get_size_inches() * 100, abs=1)
    ours = [w for w in caught if w.filename.startswith((str(page), str(ROOT / "gibbsmith")))]
    assert [str(w.message) for w in ours if w.category is not gs.FitWarning] == []


def test_each_picture_was_drawn_by_the_code_that_stands_above_it():
    expected = {b.picture: b.digest for page in PAGES for b in examples.blocks(page) if b.picture}
    expected.setdefault(examples.OVERVIEW, examples.openings())
    found = {}
    for path in (ROOT / "docs" / "figures").iterdir():
        with Image.open(path) as picture:
            found[path] = picture.info.get("Comment")
    del found[ROOT / "docs" / "figures" / "satellite.png"]
    assert found == expected, "Run make figures."


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_to_files_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: \S*?(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M))
    public = {*gs.__all__, *gs.custom_steps.__all__} - {"custom_steps", "data"}
    assert public - listed == set()


def stray(notebook):
    """The errors, and the warnings other than our own, among a notebook's outputs."""
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    text = "".join("".join(o["text"]) for o in outputs if o.get("name") == "stderr")
    text = re.sub(r"FutureWarning: \s*ArviZ is undergoing", "", text)
    errors = [o["ename"] for o in outputs if o["output_type"] == "error"]
    return errors + re.findall(r"\b(?!FitWarning)\w+Warning:.*", text)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_is_committed_small_with_clean_outputs(path):
    notebook = json.loads(path.read_text(encoding="utf-8"))
    counts = [c["execution_count"] for c in notebook["cells"] if c["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert stray(notebook) == []
    assert path.stat().st_size < 1_000_000


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(
    "path", [pytest.param(p, marks=pytest.mark.xdist_group(p.stem)) for p in NOTEBOOKS], ids=name
)
def test_a_notebook_runs_without_a_stray_warning(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    lend_outside_data("".join(cells), monkeypatch)
    monkeypatch.delenv("MPLBACKEND")
    kernel = tmp_path / "kernels" / "under-test"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": command, "display_name": "Under test", "language": "python"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    nbclient.execute(notebook, cwd=tmp_path, kernel_name="under-test", timeout=900)
    assert stray(notebook) == []
