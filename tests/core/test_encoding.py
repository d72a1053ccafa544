import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from gibbsmith.core import encoding

ATOMS = st.one_of(
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(),
    st.binary(),
    st.dates(),
    st.datetimes(),
    st.times(),
    st.timedeltas(),
    st.fractions(),
    st.uuids(),
)
LABELS = st.recursive(ATOMS, lambda inner: st.tuples(inner, inner), max_leaves=4)


@given(st.dictionaries(LABELS, st.lists(LABELS, max_size=3), max_size=3))
def test_settings_come_back_equal_and_of_the_same_types(settings):
    text = encoding.dumps(settings)
    assert encoding.loads(text) == settings
    assert encoding.dumps(encoding.loads(text)) == text
    encoding.refuse_opaque(text, "the settings")


def test_a_table_comes_back_with_its_columns_types_and_index():
    table = pd.DataFrame(
        {
            "mg/L": [1.5, None, 3.0],
            7: [1, 2, 3],
            "input_0": ["007", None, "x"],
            "level": pd.Categorical(["b", "a", None], ["b", "a", "c"], ordered=True),
            "day": pd.date_range("2020", periods=3),
        },
        index=pd.Index(["r", "s", "r"], name="row"),
    )
    used = table.assign(level=table["level"].cat.remove_categories("c"))
    pd.testing.assert_frame_equal(encoding.decode_table(encoding.encode_table(table)), used)
