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
from gibbsmith.models.shared.narrative import Figure
from gibbsmith.reporting import rendering
from gibbsmith.reporting.fits import BAD, Trust
from tests.models.toy import Toy
from tests.support import unavailable

AWKWARD = ["<script>", "$x_1$", "_hidden", '"><img src=x>&{{7*7}}', "日本"]
NAME = "</title><b>$a$"

# Runs in a page of our own, which holds the report in a frame of the width under test.
PROBE = """<pre></pre>
<iframe style="width:{width}px;height:640px;border:0" srcdoc="{page}" onload="
  const page = this.contentDocument, root = page.documentElement;
  const bottom = (query) => page.querySelector(query)?.getBoundingClientRect().bottom;
  const found = {{
    headline: bottom('.headline'), figure: bottom('#findings img'),
    text: page.body.innerText, title: page.title,
    overflow: root.scrollWidth - root.clientWidth,
    active: page.querySelectorAll('script, b, link, iframe, img:not([src^=data])').length,
    images: [...page.images].map(image => image.naturalWidth),
    requests: this.contentWindow.performance.getEntriesByType('resource').length,
  }};
  const links = [...page.querySelectorAll('a')];
  found.lost = links.filter(link => {{
    link.click();
    const top = page.querySelector(link.getAttribute('href')).getBoundingClientRect().top;
    return !(top >= 0 && top < 640);
  }}).length;
  found.address = this.contentWindow.location.href;
  this.previousElementSibling.textContent = JSON.stringify(found);"></iframe>"""


@pytest.fixture(scope="module")
def fits():
    # In their own order the runs are serially correlated, and the report would open with that.
    data = gs.data.load("michelson").sample(frac=1, random_state=1)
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


@pytest.fixture(scope="module")
def toy():
    return Toy([1.0, 2.0, 3.0]).fit(random_seed=1)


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


def opening(page):
    return page[page.index("<body>") : page.index("<nav")]


def inline_page(report):
    return html.unescape(
        re.fullmatch(r'<iframe srcdoc="([^"]*)" sandbox .*', report._repr_html_())[1]
    )


def probed(chromium, folder, *frames):
    """What `PROBE` finds in each frame, which is a report and a width."""
    page = '<!DOCTYPE html><meta charset="utf-8">' + "".join(
        PROBE.format(width=width, page=html.escape(inline_page(report))) for report, width in frames
    )
    (folder / "probe.html").write_text(page, encoding="utf-8")
    dom = chromium("--dump-dom", (folder / "probe.html").as_uri())
    return [json.loads(html.unescape(text)) for text in re.findall("<pre>(.*?)</pre>", dom, re.S)]


def test_the_findings_come_first_and_all_parts_follow(report):
    parts = ["findings", "contents", "model-1", "model-1-results", "model-1-checks"]
    parts += ["model-1-algorithms", "model-1-convergence", "model-1-definition"]
    parts += ["model-2", "model-2-results", "model-2-checks"]
    parts += ["model-2-convergence", "model-2-definition", "comparison", "versions"]
    assert re.findall(r'<\w+ id="([^"]*)"', report.html) == parts
    contents = report.html[report.html.index("<nav") : report.html.index("</nav>")]
    assert re.findall('href="#([^"]*)"', contents) == parts[2:]
    assert set(re.findall('href="#?([^"]*)"', report.html)) <= set(parts)
    assert html.escape(NAME) in contents
    assert report.path.read_text(encoding="utf-8") == report.html
    assert "987654321" in report.html
    assert f"gibbsmith {gs.__version__}" in report.html
    assert "Do not trust" not in report.html


def test_the_findings_are_computed_from_the_result(fits, report):
    mean = float(fits["normal"].posterior["mu"].median())
    assert f" {mean:.0f} (95% interval" in opening(report.html)


def test_the_ranking_of_all_the_models_leads_their_headlines(report):
    verdict, *others = re.findall('class="headline">([^<]*)', report.html)
    assert "in elpd" in verdict
    assert [text.split(" of ")[0] for text in others] == [
        "The overall typical value",
        "The overall mean",
    ]


def test_one_model_opens_with_its_figure_which_the_file_holds_once(toy):
    page = gs.report(toy).html
    [address] = re.findall('src="([^"]*)"', opening(page))
    assert page.count(address) == page.count("The first group is all.") == 1
    assert "The first group is all." in opening(page)
    ids = re.findall(r'<\w+ id="([^"]*)"', page)
    assert re.findall('href="#([^"]*)"', page) == ids[3:]


def test_labels_appear_as_typed_in_figures(report):
    assert any({*AWKWARD, "$v$ <km/s>"} <= set(texts) for texts in figure_texts(report.html))
    assert NAME in list(figure_texts(report.html))[-1]


@pytest.mark.slow
def test_chromium_shows_the_finding_first_with_working_links_and_labels_as_typed(
    fits, report, chromium, tmp_path
):
    frames = (report, 360), (report, 1280), (gs.report(fits["normal"], title=NAME), 360)
    phone, desk, alone = probed(chromium, tmp_path, *frames)
    for found in (phone, desk, alone):
        assert found["title"] == NAME
        for label in AWKWARD:
            assert f"theta[{label}]" in found["text"]
        assert (found["active"], found["requests"], found["overflow"]) == (0, 0, 0)
        assert min(found["images"]) > 300
        assert found["headline"] < 640
        assert found["lost"] == 0
        assert found["address"].startswith("about:srcdoc#")
    assert len(phone["images"]) > 10
    assert alone["headline"] < alone["figure"] < 640


@pytest.mark.slow
def test_chromium_prints_the_report(report, chromium, tmp_path):
    chromium(f"--print-to-pdf={tmp_path / 'r.pdf'}", report.path.as_uri())
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "r.pdf").read_bytes())) >= 3


def test_jupyter_gets_the_whole_page_in_a_frame(report):
    before, after = inline_page(report).split('<base href="about:srcdoc">')
    assert before.endswith("<head>")
    assert before + after == report.html


def test_an_untrustworthy_fit_is_announced_before_its_finding():
    idata = Toy([1.0, 2.0, 3.0]).fit(draws=3, random_seed=1)
    top = opening(gs.report(idata).html)
    assert top.index("Do not trust this fit") < top.index('class="headline"')


def test_an_untrustworthy_ranking_is_announced_before_its_verdict(fits, monkeypatch):
    monkeypatch.setattr("gibbsmith.reporting.page.judge", lambda fit: Trust(BAD, "No."))
    monkeypatch.setattr("gibbsmith.reporting.page.image", lambda figure: rendering.Image("", "", 1))
    top = opening(gs.report(fits).html)
    assert top.index("neither is the ranking") < top.index("in elpd")


def test_a_failed_check_is_announced_before_the_finding():
    top = opening(gs.report(Toy(np.linspace(-4, 4, 200)).fit(random_seed=1)).html)
    assert top.index("fails its predictive check") < top.index('class="headline"')


def test_models_of_different_data_are_not_ranked_and_the_reader_is_told():
    y = np.random.default_rng(0).uniform(1, 2, 30)
    page = gs.report(gs.fit_many({"y": Toy(y), "log": Toy(np.log(y))}, random_seed=1)).html
    assert "Not ranked" in page
    assert "elpd" not in re.sub('src="[^"]*"', "", page)


def test_rows_left_out_are_reported():
    data = pd.DataFrame({"y": [1, 2, None, 4, 3, 7.0], "g": list("aaabbb")})
    with pytest.warns(gs.FitWarning, match="Left out 1 of 6"):
        model = gs.RobustHierarchical(data, "y", "g")
    assert "leaves out 1 row" in gs.report(model.fit(random_seed=1)).html


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_warnings_of_tidying_a_table_are_issued_once_and_reported():
    data = gs.data.load("michelson").astype({"experiment": object})
    data.loc[100] = ["Total", np.nan, data["speed"].sum()]
    with pytest.warns(gs.FitWarning) as caught:
        idata = gs.RobustHierarchical(data, "speed", "experiment").fit(draws=200, random_seed=1)
    (warning,) = caught
    assert warning.filename == __file__
    page = html.unescape(gs.report(idata).html)
    assert page.count(str(warning.message).replace(" ('Total')", "")) == 1
    assert "a data frame's own, which count from 0" in page


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_report_does_not_depend_on_the_users_matplotlib_style(toy):
    with mpl.rc_context({"axes.facecolor": "black", "text.usetex": True}):
        styled = gs.report(toy).html
    assert styled == gs.report(toy).html


def test_a_long_table_says_that_it_was_cut():
    table = rendering.table("Many", pd.DataFrame({"a": np.arange(1000.0)}))
    assert len(table.rows) == 40
    assert table.note == "The first 40 of 1,000 rows are shown."


def test_a_wide_table_is_split_between_its_estimates():
    names = [f"quantity_{k}{end}" for k in range(3) for end in ("", "_lower", "_upper")]
    table = rendering.table("Wide", pd.DataFrame(1.0, ["row"], names))
    assert table.blocks() == [[0, 1, 2, 3, 4, 5, 6], [0, 7, 8, 9]]


def test_a_figure_is_narrowed_unless_its_labels_would_touch():
    def width(count):
        def draw(ax):
            ax.set(xticks=range(count), xticklabels=["label"] * count, yticks=[])

        return rendering.image(Figure("", draw)).width

    assert width(3) <= 96 * rendering.NARROW < width(24)


def test_digits_follow_the_uncertainty_not_the_size():
    frame = pd.DataFrame({"median": [1000.0123], "lower": 1000.0101, "upper": 1000.0149})
    assert rendering.table("", frame).rows == [["0", "1,000.0123", "1,000.0101", "1,000.0149"]]


def test_slips_are_named(fits, tmp_path):
    with pytest.raises(gs.InputError, match=r"end the name in \.html"):
        gs.report(fits, tmp_path / "r.pdf")
    with pytest.raises(gs.InputError, match=r"result of fit\(\), but got a Toy"):
        gs.report(Toy([1.0, 2.0]))
