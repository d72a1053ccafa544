import inspect
import os
import re
import shlex
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import gibbsmith as gs
from gibbsmith import cli
from gibbsmith.models.base import Model
from gibbsmith.models.running import _PointTrace
from tests.data.forms import FORMS, write
from tests.support import ROOT, story_of

QUICK = {"draws": 40, "tune": 20, "chains": 2, "thin": 2, "random_seed": 7}
SHORT = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in QUICK.items())
LIGHT = "fit hierarchical light.csv --value speed --group experiment"

# Rows are labelled with the numbers that they have in a file, below its header.
SPEEDS = gs.data.load("michelson").set_axis(range(2, 102))
RAIN = gs.data.load("colorado_rain").query("year < 1971").head(45).set_axis(range(2, 47))

pytestmark = pytest.mark.filterwarnings("default::gibbsmith.FitWarning")


class Outcome(NamedTuple):
    status: int
    out: str
    err: list[str]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds a few files."""
    monkeypatch.chdir(tmp_path)
    gs.data.load("michelson").to_csv("light.csv", index=False)
    gs.data.load("galaxies").to_csv("galaxies.csv", index=False)
    RAIN.to_csv("rain.csv", index=False)

    def run(command):
        status = cli.main(shlex.split(command))
        out, err = capsys.readouterr()
        return Outcome(status, out, err.splitlines())

    return run


@pytest.fixture
def built(run, monkeypatch):
    """The model that a command would fit, and what it printed to standard error until then."""

    def built(command):
        models = []

        def note(model, *_, **__):
            models.append(model)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Model, "fit", note)
            outcome = run(f"{command} --out fit.nc")
        assert models, outcome.err
        return models[0], outcome.err[:-1]

    return built


def refusal(outcome, status=1):
    assert (outcome.status, outcome.out, len(outcome.err)) == (status, "", 1), outcome
    assert outcome.err[0].startswith("error: ")
    return outcome.err[0]


def test_help_and_version_import_nothing_heavy():
    commands = ["--version", "--help", "report --help", "demo --help"]
    commands += [f"fit {name} --help" for name in ("hierarchical", "spatial", "mtd", "mixture")]
    code = (
        "import sys; from gibbsmith.cli import main\n"
        f"assert not any(main(command.split()) for command in {commands})\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert done.stdout.decode(errors="replace").splitlines()[0] == gs.__version__
    assert done.stdout.count(b"Usage: gibbsmith") == len(commands) - 1
    assert not {"pymc", "pytensor", "arviz", "numba", "pandas"} & set(done.stderr.decode().split())


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("hierarchical", "RobustHierarchical"),
        ("spatial", "SpatialGP"),
        ("mtd", "MTD"),
        ("mixture", "DPMixture"),
    ],
)
def test_every_python_argument_is_an_option_of_the_same_name(run, command, function):
    functions = (getattr(gs, function), Model.fit, gs.read_table)
    names = {name for f in functions for name in inspect.signature(f).parameters}
    wanted = {"--" + name.replace("_", "-") for name in names - {"self", "data", "path", "options"}}
    assert wanted <= set(re.findall(r"--[\w-]+", run(f"fit {command} --help").out))


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (
            f"{LIGHT} --count run --nu inf --priors paper",
            lambda: gs.RobustHierarchical(
                SPEEDS,
                "speed",
                "experiment",
                count="run",
                nu=np.inf,
                priors="paper",
            ),
        ),
        (
            f"{LIGHT} --priors mu_mean=-1e3 mu_sd=inf",
            lambda: gs.RobustHierarchical(
                SPEEDS,
                "speed",
                "experiment",
                priors={"mu_mean": -1e3, "mu_sd": np.inf},
            ),
        ),
        (
            "fit hierarchical rain.csv --value elevation --group lat --unit station --nu estimate",
            lambda: gs.RobustHierarchical(RAIN, "elevation", "lat", unit="station", nu="estimate"),
        ),
        (
            "fit spatial rain.csv --formula 'rain ~ elevation' --coords lon,lat --lonlat --nu 0.5",
            lambda: gs.SpatialGP(RAIN, "rain ~ elevation", ["lon", "lat"], lonlat=True, nu=0.5),
        ),
        (
            "fit spatial rain.csv --formula 'rain ~ 1' --coords lon lat --time year --nu 0.5 1.5 "
            "--ranges 0.5 1 --nuggets 0.1 2 --site-noise --time-field ar1",
            lambda: gs.SpatialGP(
                RAIN,
                "rain ~ 1",
                ["lon", "lat"],
                time="year",
                nu=[0.5, 1.5],
                ranges=[0.5, 1.0],
                nuggets=[0.1, 2.0],
                site_noise=True,
                time_field="ar1",
            ),
        ),
        (
            "fit mtd light.csv --sequence Experiment --order 2 --given 3 --per-lag "
            "--states 5 4 3 2 1 --priors lam=[1,2] Q=3",
            lambda: gs.MTD(
                SPEEDS["experiment"],
                2,
                given=3,
                per_lag=True,
                states=[5, 4, 3, 2, 1],
                priors={"lam": [1, 2], "Q": 3},
            ),
        ),
        (
            "fit mixture light.csv --y speed --alpha estimate --kernel location-scale "
            "--truncation 9",
            lambda: gs.DPMixture(
                SPEEDS["speed"],
                alpha="estimate",
                kernel="location-scale",
                truncation=9,
            ),
        ),
    ],
)
def test_the_options_build_the_model_that_python_builds(built, command, expected):
    with warnings.catch_warnings(action="ignore"):
        assert built(command)[0]._fingerprint == expected()._fingerprint


def test_a_fit_has_the_draws_of_python_and_prints_its_findings(run):
    outcome = run(f"{LIGHT} {SHORT} --out fit.nc")
    model, saved = gs.load("fit.nc")
    with warnings.catch_warnings(action="ignore"):
        direct = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment").fit(
            **QUICK
        )
    np.testing.assert_array_equal(saved.posterior["theta"], direct.posterior["theta"])
    assert outcome.status == 0
    assert story_of(model, saved).findings[0] in outcome.out


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_clean_files_model(built, form):
    clean = built(LIGHT)[0]
    write(Path("light.csv"), FORMS[form](gs.data.load("michelson")))
    model = built(LIGHT)[0]
    np.testing.assert_array_equal(
        model._definition.arguments()[0], clean._definition.arguments()[0]
    )


@pytest.mark.parametrize("states", [("sun", "rain"), (1, 2)])
def test_a_blank_row_in_one_column_is_a_gap(built, states):
    a, b = states
    Path("s.csv").write_text(f"s\n{a}\n{a}\n{a}\n\n{b}\n{b}\n{b}\n")
    model = built("fit mtd s.csv --order 1")[0]
    assert model._definition.observed.values.size == 4
    assert model._definition.observed.records().tolist() == [a, a, b, b]


def test_states_that_look_like_options_can_be_joined_by_commas(built):
    Path("s.csv").write_text("s\n+\n-\n-\n+\n+\n")
    expected = gs.MTD(gs.read_table("s.csv")["s"].set_axis(range(2, 7)), 1, states=["-", "+"])
    assert built("fit mtd s.csv --order 1 --states=-,+")[0]._fingerprint == expected._fingerprint


def test_a_blank_row_among_several_columns_is_joined_aloud(built):
    Path("s.csv").write_text("day,s\n1,a\n2,a\n3,b\n\n7,b\n8,a\n")
    model, err = built("fit mtd s.csv --order 1 --column s")
    assert model._definition.observed.values.size == 4
    assert err[0].startswith("warning: The sequence runs on across the blank row above row 6")


def test_warnings_are_plain_lines(built):
    Path("light.csv").write_text(Path("light.csv").read_text() + "5,21,NA\n")
    assert built(LIGHT)[1] == ["warning: Left out 1 of 101 rows, for a missing 'speed'."]


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("fit mixtures galaxies.csv", 2, "Unknown command"),
        ("fit mixture galaxies.csv --drws 5", 2, 'Did you mean "?--draws'),
        ("fit mixture galaxies.csv --method mcmc", 2, "mcmc"),
        ("fit mtd light.csv --order 2.5", 2, "--order.*whole number"),
        ("fit mtd light.csv", 2, "--order"),
        ("fit mixture absent.csv", 1, "absent.csv.*cannot be opened"),
        ("fit mixture light.csv", 1, "--y: one of 'experiment', 'run', 'speed'"),
        ("fit mixture light.csv --y sped", 1, "Did you mean 'speed'"),
        ("fit mixture galaxies.csv --draws 0", 1, "draws must be"),
        ("fit mixture galaxies.csv --alpha -1", 1, "alpha"),
        (f"{LIGHT} --nu many", 1, "nu must be .* inf or"),
        (f"{LIGHT} --priors papre", 1, "'paper'"),
        (f"{LIGHT} --priors a=b", 1, "NAME=VALUE"),
        (f"{LIGHT} --priors a=1 a=2", 1, "twice"),
        (f"{LIGHT} --target-accept 0.9", 1, "target_accept"),
        ("fit spatial rain.csv --formula 'rain ~ (' --coords lon lat", 1, "formula"),
        ("fit mtd galaxies.csv --order 100", 1, "order|states"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(run, command, status, message):
    assert re.search(message, refusal(run(f"{command} --out fit.nc"), status))
    assert not Path("fit.nc").exists()


def test_an_error_names_the_row_as_an_editor_numbers_it(run):
    Path("y.csv").write_text("A survey of masses\n\nmass\n1.5\n2.5\ninf\n3.5\n")
    assert "row 6" in refusal(run("fit mixture y.csv --out fit.nc"))


@pytest.mark.parametrize(("row_names", "label"), [(False, 52), (True, "run 49")])
def test_an_outlier_is_named_by_its_row_in_the_file_or_by_its_row_name(run, row_names, label):
    table = gs.data.load("michelson").rename(index="run {}".format)
    table.loc["run 49", "speed"] = 9999
    Path("light.csv").write_text("Speeds of light\n" + table.to_csv(index=row_names))
    outcome = run(f"{LIGHT} {SHORT} --out fit.nc")
    model, idata = gs.load("fit.nc")
    assert model.outliers(idata).index[0] == label
    assert str(label) in outcome.out.splitlines()[-1]


def test_advice_is_spelt_as_an_option_that_then_works(run, built):
    Path("y.csv").write_text("id;mass\na;1,250\nb;2,500\nc;4,125\n")
    assert "--decimal ','" in refusal(run("fit mixture y.csv --y mass --out fit.nc"))
    model = built("fit mixture y.csv --y mass --decimal ','")[0]
    assert model._definition.observed.records().tolist() == [1.25, 2.5, 4.125]


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("--out light.csv", "is an input"),
        ("--out soft.nc", "is an input"),
        ("--out hard.nc", "is an input"),
        ("--out fit.nc --report folder/../light.csv", "is an input"),
        ("--out rain.csv", "named like an input"),
        ("--out fit --report ./fit", "both name"),
        ("--out folder", "is a folder"),
        ("--out absent/fit.nc", "no folder absent"),
        ("--out fit.nc --report absent/r.html", "r.html: there is no folder"),
        (f"--out {'x' * 300}.nc", "too long"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_output_is_refused_before_the_fit(run, monkeypatch, outputs, message):
    monkeypatch.setattr(Model, "fit", lambda *_, **__: pytest.fail("the fit began"))
    os.mkdir("folder")
    os.symlink("light.csv", "soft.nc")
    os.link("light.csv", "hard.nc")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert message in refusal(run(f"{LIGHT} {outputs}"))
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_a_folder_that_cannot_be_written_is_refused_before_the_fit(run, monkeypatch):
    def deny(**_):
        raise PermissionError(13, "Permission denied")

    # File modes would not stop root.
    monkeypatch.setattr(cli.options.tempfile, "TemporaryFile", deny)
    assert "Cannot write fit.nc: Permission denied" in refusal(run(f"{LIGHT} --out fit.nc"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("report a.nc --out a.nc", "is an input"),
        ("report --out a.nc b.nc", "named like an input"),
        ("report a.nc ./a.nc --out r.html", "named twice"),
        ("report a.nc --out r.html", "a.nc"),
        ("report b.nc --out r.html", "b.nc"),
        ("demo --out a.nc", "is a file"),
        ("demo --out a.nc/demo", "Not a directory"),
    ],
)
def test_report_and_demo_refuse_bad_paths(run, command, message):
    Path("a.nc").write_text("not a fit")
    assert message in refusal(run(command))
    assert Path("a.nc").read_text() == "not a fit"


def test_fits_with_one_file_name_are_told_apart_in_a_report(run, monkeypatch):
    for folder, nu in [("robust", "4"), ("normal", "inf")]:
        os.mkdir(folder)
        run(f"{LIGHT} {SHORT} --nu {nu} --out {folder}/fit.nc")
    names = []
    monkeypatch.setattr(gs, "report", lambda fits, *_, **__: names.extend(fits))
    assert run("report robust/fit.nc normal/fit.nc --out r.html").status == 0
    assert names == [str(Path("robust/fit.nc")), str(Path("normal/fit.nc"))]


def test_ctrl_c_saves_the_draws_so_far_and_says_so(run, monkeypatch):
    record = _PointTrace.record

    def press(trace, *arguments, **options):
        record(trace, *arguments, **options)
        if trace.draw_idx == 45:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_PointTrace, "record", press)
    outcome = run(f"{LIGHT} {SHORT} --out fit.nc --report r.html")
    assert outcome.status == 130
    assert outcome.err[0].startswith("warning: Sampling was interrupted")
    assert gs.load("fit.nc")[1].posterior.sizes["draw"] == 25
    assert not Path("r.html").exists()


@pytest.mark.slow
def test_a_real_process_prints_one_line_for_an_error_and_survives_a_narrow_encoding(run):
    command = [sys.executable, "-c", "from gibbsmith.cli import main; raise SystemExit(main())"]
    command += shlex.split(f"{LIGHT} --out fit.nc")
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    failed = subprocess.run([*command, "--nu", "0"], capture_output=True, env=env)
    assert (failed.returncode, failed.stdout, failed.stderr.count(b"\n")) == (1, b"", 1)
    done = subprocess.run(command, capture_output=True, env=env)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
def test_the_commands_of_the_manual_run(run):
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    setup, *blocks = re.findall(r"```sh\n(.*?)```", page, re.S)
    subprocess.run([sys.executable, *shlex.split(setup)[1:]], check=True)
    *commands, demo = "".join(blocks).splitlines()
    assert demo == "gibbsmith demo"  # which test_install.py runs
    for command in commands:
        outcome = run(command.removeprefix("gibbsmith "))
        assert (outcome.status, outcome.err) == (0, []), command
    fitted = {type(gs.load(path)[0]) for path in Path().glob("*.nc")}
    assert fitted == {gs.RobustHierarchical, gs.SpatialGP, gs.MTD, gs.DPMixture}
    assert "<img" in Path("robust.html").read_text(encoding="utf-8")
    comparison = Path("comparison.html").read_text(encoding="utf-8")
    assert "Student-t against Normal errors" in comparison


def test_labels_are_kept_as_written_where_numbers_would_merge_them(built):
    Path("p.csv").write_text("plot,v\n" + "".join(f"1.{k % 11 + 1},{k**1.5}\n" for k in range(22)))
    model, said = built("fit hierarchical p.csv --value v --group plot")
    assert (
        {"1.1", "1.10"} < set(model._definition.data.groups),
        len(model._definition.data.groups),
        said,
    ) == (
        True,
        11,
        [],
    )
    assert len(built("fit mtd p.csv --column plot --order 1")[0]._definition.states) == 11
    RAIN.assign(plot=np.resize(["1.1", "1.10", "2"], 45)).to_csv("rain.csv", index=False)
    model, _ = built(
        "fit spatial rain.csv --formula 'rain ~ factor(plot)' --coords lon lat --lonlat"
    )
    assert model._definition.records.terms == ["Intercept", "plot[T.1.10]", "plot[T.2]"]


def test_a_fault_in_an_unused_column_stops_nothing(built, run):
    rows = [
        f'{"ab"[k % 2]},{k**1.5},{k or "<0.5"},"1,{k:03}",0{k % 9 + 1}/02/2024,x,y'
        for k in range(20)
    ]
    Path("t.csv").write_text("\n".join(["g,zinc,lead,mass,day,note,note", *rows]))
    assert built("fit hierarchical t.csv --value zinc --group g")[1] == []
    assert built("fit mixture t.csv --y zinc")[1] == []
    assert "'<0.5' in row 2" in refusal(run("fit mixture t.csv --y lead --out f.nc"))
    assert "both called 'note'" in refusal(run("fit mtd t.csv --column note --order 1 --out f.nc"))
    by_day = "fit hierarchical t.csv --value zinc --group day"
    assert "--dayfirst for the first, or --no-dayfirst" in built(by_day)[1][0]
    assert built(f"{by_day} --no-dayfirst")[0]._definition.data.groups[1].month == 2
    assert built(f"{by_day} --dayfirst")[0]._definition.data.groups[1].day == 2


def test_a_sequence_is_read_in_the_order_of_the_files_dates(built):
    rows = [f"{day}/03/2024,{state}" for day, state in enumerate("aabcabca", start=10)]
    Path("s.csv").write_text("\n".join(["day,sky", *reversed(rows)]))
    model, said = built("fit mtd s.csv --column sky --order 1")
    assert model._definition.sequences.codes.tolist() == [0, 0, 1, 2, 0, 1, 2, 0]
    assert ["run backwards" in line for line in said] == [True]
