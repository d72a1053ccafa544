import pytest

import gibbsmith as gs
from tests.data.forms import write


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file, giving a dict of lists with None for missing values."""

    def read(content, name="table.csv", **options):
        table = gs.read_table(write(tmp_path / name, content), **options)
        return table.astype(object).where(table.notna(), None).to_dict("list")

    return read
