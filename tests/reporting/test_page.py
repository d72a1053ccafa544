import base64
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.reporting import rendering
from tests.models.toy import Toy
from tests.support import unavailable

AWKWARD = ["<script>", "$x_1$", "_hidden", '"><img src=x>&{{7*7}}', "日本"]
NAME = "</title><b>$a$"

# Runs in a page of our own, which holds the report in a frame of the width under test.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre>
<iframe style="width:{width}px;height:800px;border:0" srcdoc="{page}" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.getElementById('found').textContent = JSON.stringify({{
    text: page.body.innerText, title: page.title,
    overflow: root.scrollWidth - root.clientWidth,
    active: page.querySelectorAll('script, b, link, iframe, img:not([src^=data])').length,
    images: [...page.images].map(image => image.naturalWidth),
    requests: this.contentWindow.performance.getEntriesByType('resource').length,
  }});"></iframe>"""


@pytest.fixture(scope="module")
def fits():
    data = gs.data.load("michelson")
    data["experiment"] = [AWKWARD[k - 1] for k in data["experiment"]]
    data = data.rename(columns={"speed": "$v$ <km/s>"})
    robust, normal = (
        gs.RobustHierarchical(data, "$v$ <km/s>", "experiment", nu=nu) for nu in (5, np.inf)
    )
    return {
        NAME: robust.fit(random_seed=1),
        "again": robust.fit(random_seed=2),
        "normal": normal.fit(random_seed=987654321),
    }


@pytest.fixture(scope="module")
def report(fits, tmp_path_factory):
    return gs.report(fits, tmp_path_factory.mktemp("report") / "r.html", title=NAME)


@pytest.fixture
def chromium(tmp_path):
    program = shutil.which("chromium") or unavailable("Chromium is not installed")
    flags = [
        *("--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"),
        *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage"),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
        # Chromium's sandbox cannot start as root.
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]

    def run(*arguments):
        done = subprocess.run([program, *flags, *arguments], capture_output=True, timeout=120)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    return run


def figure_texts(page):
    for encoded in re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page):
        root = ElementTree.fromstring(base64.b64decode(html.unescape(encoded)))
        yield ["".join(node.itertext()).strip("\u200b") for node in root.findall(".//{*}text")]


def test_the_findings_come_first_and_all_parts_follow(report):
    parts = ["Findings", "Priors", "Convergence", "Results", "Predictive checks"]
    parts += ["The algorithms compared", "The models compared", "Versions and seeds"]
    places = [report.html.index(f">{part}<") for part in parts]
    assert places == sorted(places)
    assert report.path.read_text(encoding="utf-8") == report.html
    assert "987654321" in report.html
    assert f"gibbsmith {gs.__version__}" in report.html
    assert "Do not trust" not in report.html


def test_the_findings_are_computed_from_the_result(fits, report):
    mean = float(fits["normal"].posterior["mu"].median())
    assert f" {mean:.0f} (95% interval" in report.html.split('id="model-1"')[0]


def test_labels_appear_as_typed_in_figures(report):
    assert any({*AWKWARD, "$v$ <km/s>"} <= set(texts) for texts in figure_texts(report.html))
    assert NAME in list(figure_texts(report.html))[-1]


@pytest.mark.slow
@pytest.mark.parametrize("width", [360, 1280])
def test_chromium_shows_labels_as_typed_with_no_network_and_no_overflow(
    report, chromium, tmp_path, width
):
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE.format(width=width, page=html.escape(report.html)), encoding="utf-8")
    dom = chromium("--dump-dom", probe.as_uri())
    found = json.loads(html.unescape(re.search('<pre id="found">(.*?)</pre>', dom, re.S)[1]))
    assert found["title"] == NAME
    for label in AWKWARD:
        assert f"theta[{label}]" in found["text"]
    assert (found["active"], found["requests"], found["overflow"]) == (0, 0, 0)
    assert len(found["images"]) > 10
    assert min(found["images"]) > 300


@pytest.mark.slow
def test_chromium_prints_each_model_on_its_own_pages(report, chromium, tmp_path):
    chromium(f"--print-to-pdf={tmp_path / 'r.pdf'}", report.path.as_uri())
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "r.pdf").read_bytes())) >= 3


def test_jupyter_gets_the_whole_page_in_a_frame(report):
    inline = report._repr_html_()
    assert (
        html.unescape(re.fullmatch(r'<iframe srcdoc="([^"]*)" sandbox .*', inline)[1])
        == report.html
    )


def test_an_untrustworthy_fit_is_announced_among_the_findings():
    idata = Toy([1.0, 2.0, 3.0]).fit(draws=3, random_seed=1)
    findings = gs.report(idata).html.split('id="model-1"')[0]
    assert "Do not trust this fit" in findings


def test_models_of_different_data_are_not_ranked_and_the_reader_is_told():
    y = np.random.default_rng(0).uniform(1, 2, 30)
    page = gs.report(gs.fit_many({"y": Toy(y), "log": Toy(np.log(y))}, random_seed=1)).html
    assert "Not ranked" in page
    assert "elpd" not in re.sub('src="[^"]*"', "", page)


def test_rows_left_out_are_reported():
    data = pd.DataFrame({"y": [1, 2, None, 4, 3, 7.0], "g": list("aaabbb")})
    with pytest.warns(gs.FitWarning, match="Left out 1 of 6"):
        model = gs.RobustHierarchical(data, "y", "g")
    assert "leaves out 1 row" in gs.report(model.fit(random_seed=1)).html.split('id="model-1"')[0]


def test_a_report_does_not_depend_on_the_users_matplotlib_style():
    idata = Toy([1.0, 2.0, 3.0]).fit(random_seed=1)
    with mpl.rc_context({"axes.facecolor": "black", "text.usetex": True}):
        styled = gs.report(idata).html
    assert styled == gs.report(idata).html


def test_a_long_table_says_that_it_was_cut():
    table = rendering.table("Many", pd.DataFrame({"a": np.arange(1000.0)}))
    assert len(table.rows) == 40
    assert table.note == "The first 40 of 1,000 rows are shown."


def test_digits_follow_the_uncertainty_not_the_size():
    frame = pd.DataFrame({"median": [1000.0123], "lower": 1000.0101, "upper": 1000.0149})
    assert rendering.table("", frame).rows == [["0", "1,000.0123", "1,000.0101", "1,000.0149"]]


def test_slips_are_named(fits, tmp_path):
    with pytest.raises(gs.InputError, match=r"end the name in \.html"):
        gs.report(fits, tmp_path / "r.pdf")
    with pytest.raises(gs.InputError, match=r"result of fit\(\), but got a Toy"):
        gs.report(Toy([1.0, 2.0]))
