import bz2
import gzip
import io
import lzma
import zipfile

import pytest

import gibbsmith as gs
from tests.data.forms import workbook, write

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

TEXT = "g;x\nZürich;1,5\nOslo;2\n"
TABLE = {"g": ["Zürich", "Oslo"], "x": [1.5, 2]}


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_compressed_file_is_unpacked_within_the_limit(read, pack, monkeypatch):
    content = pack(TEXT.encode())
    assert read(content, "table.csv.gz") == read(content, "misnamed.csv") == TABLE
    with pytest.raises(gs.InputError, match="damaged or cut short"):
        read(content[:-9])
    monkeypatch.setattr("gibbsmith.data.sources.MAX_BYTES", 10_000)
    with pytest.raises(gs.InputError, match="larger than the limit"):
        read(pack(b"1\n" * 6000))


def test_open_files_are_read_and_left_open(tmp_path):
    path = write(tmp_path / "t.csv.gz", gzip.compress(TEXT.encode()))
    book = workbook(one=[["g", "x"], ["Zürich", 1.5], ["Oslo", 2]])
    with path.open("rb") as raw, gzip.open(path, "rt", encoding="utf-8") as text:
        for file in (raw, text, io.StringIO(TEXT), io.BytesIO(book)):
            assert (gs.read_table(file).to_dict("list"), file.closed) == (TABLE, False)


def test_an_open_file_that_cannot_be_read_is_named(tmp_path):
    path = write(tmp_path / "t.csv", TEXT.encode("cp1252"))
    with path.open(encoding="utf-8") as file, pytest.raises(gs.InputError, match=r't\.csv: .*"rb"'):
        gs.read_table(file)
    with pytest.raises(gs.InputError, match="closed file"):
        gs.read_table(file)
