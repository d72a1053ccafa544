import pytest

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


@pytest.mark.parametrize(
    "text",
    [
        "id temp type\n1  21.5\tbucket\n2  19.25\tbuoy\n",
        "id\ttemp\t\ttype\n1\t\t21.5\tbucket\n2\t19.25\tbuoy\n",
        "  id   temp    type\n   1   21,5  bucket\n   2  19,25    buoy\n",
        "Sea temperatures of one week\nid temp type\n1 21.5\tbucket\n2 19.25\tbuoy\n",
        "# id temp type\n1 21.5 bucket\n2 19.25 buoy\n",
        "id, temp, type\n1, 21.5, bucket\n2, 19.25, buoy",
        '"id" , "temp" , "type"\n1 , "21,5" , "bucket" \n2 , "19,25" , "buoy"\n',
        "id|temp|type\n1|21.5|bucket\n2|19.25|buoy\n",
        "id;temp;type;;\n1;21,5;bucket;;\n2;19,25;buoy;;\n;;;;\n",
        "```csv\nid,temp,type\n1,21.5,bucket\n2,19.25,buoy\n```\n",
    ],
)
def test_the_separator_is_found(read, text):
    expected = {"id": [1, 2], "temp": [21.5, 19.25], "type": ["bucket", "buoy"]}
    assert read(text, "sea.dat") == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("x\n1 500\n2 250\n", {"x": [1500, 2250]}),
        ("x,y\n1,5\n2,25\n", {"x": [1, 2], "y": [5, 25]}),
        ("x y\n1 500\n2 250\n", {"x": [1, 2], "y": [500, 250]}),
        ("the sky\nno sun\nno sun\nall sun\n", {"the sky": ["no sun", "no sun", "all sun"]}),
        ("sky\nlevel 1\nlevel 2\nlevel 1\n", {"sky": ["level 1", "level 2", "level 1"]}),
    ],
)
def test_the_header_decides_whether_commas_and_spaces_separate_columns(read, text, expected):
    assert read(text) == expected


def test_quoted_cells_may_hold_separators_quotes_and_line_ends(read):
    table = read('lab,x\n"Smith, J.",1\n"the ""old"" one",2\n"two\nlines",3\n')
    assert table == {"lab": ["Smith, J.", 'the "old" one', "two\nlines"], "x": [1, 2, 3]}


@pytest.mark.parametrize("text", ['g,x\na,1\n"b,2\nc,3\n', 'g,x\na,1\n",2\n",3\nb,4\n'])
def test_a_stray_quotation_mark_does_not_swallow_rows(read, text):
    with pytest.raises(gs.InputError, match="Row 3 has a quotation mark"):
        read(text)
