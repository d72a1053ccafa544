import pytest

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(read, encoding):
    assert read("site,x\nŁódź,1\n".encode(encoding)) == {"site": ["Łódź"], "x": [1]}


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        ("cp1252", "Besançon"),
        ("mac-roman", "Besançon"),
        ("cp1250", "Łódź"),
        ("cp1251", "Новосибирск"),
        ("cp932", "東京タワー"),
    ],
)
def test_a_guessed_code_page_is_announced_and_a_given_one_is_not(read, encoding, label):
    content = f"site,x\nOslo,2\n{label},1\n".encode(encoding)
    with pytest.warns(gs.FitWarning, match=f"read as {encoding}: row 3 is then '{label},1'"):
        assert read(content)["site"] == ["Oslo", label]
    assert read(content, encoding=encoding)["site"] == ["Oslo", label]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("g,x\nGuárico,1\n".encode() + "Guárico,2\n".encode("cp1252"), {}, "Row 3 is not valid"),
        ("g,x\nGuárico,1\n".encode("cp1252"), {"encoding": "utf-8"}, "Row 2 is not valid utf-8"),
        ("g,x\na,1\n".encode("utf-16")[:-1], {}, "Row 2 is not valid utf-16"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0", {}, "neither text nor a workbook"),
    ],
)
def test_bytes_that_are_not_the_text_they_claim_are_refused(read, content, options, message):
    with pytest.raises(gs.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("label", ["Guárico", "Zürich", "20 °C", "5 µg/l", "Málaga", "São Paulo"])
def test_one_western_accent_is_read_rightly(read, label):
    with pytest.warns(gs.FitWarning, match=f"row 3 is then '{label},1'"):
        assert read(f"site,x\nOslo,2\n{label},1\n".encode("cp1252"))["site"] == ["Oslo", label]


def test_an_accent_far_down_a_file_is_seen(read):
    assert read("site,x\n" + f"{'Oslo' * 50},1\n" * 1500 + "Łódź,2\n")["site"][-1] == "Łódź"


def test_the_baltic_code_page_is_among_those_tried(tmp_path):
    towns = ["Šiauliai", "Klaipėda", "Panevėžys", "Marijampolė", "Kėdainiai", "Plungė", "Biržai"]
    path = tmp_path / "towns.csv"
    path.write_text("miestas;n\n" + "".join(f"{town};1\n" for town in towns), encoding="cp1257")
    with pytest.warns(gs.FitWarning, match="read as cp1257"):
        assert gs.read_table(path)["miestas"].tolist() == towns
