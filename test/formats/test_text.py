import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.formats.text import MAX_TEXT_BYTES, read_table, read_text
from catslam_ros.formats.yaml_files import read_yaml


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "données é.txt"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(saved, encoding):
    assert read_text(saved("café\r\n1\r2\n", encoding)) == "café\n1\n2\n"


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2 3e1\n4 5 6",
        "Fahrt für Tag 2\n\nt,x,y\n1.5, -2, 30,\n,,\n4,5,6\n",
        "sep=;\nt;x;y\n1,5;-2;30\n4;5;6",
        "# t x y\n1,5\t-2\t30 # start\n\n4\t5\t6\n",
        '"1.5","-2","30"\n"4","5","6"',
        '"1,5",-2,30\n4,5,6',
    ],
)
def test_tables_as_people_save_them(saved, text):
    table = read_table(saved(text, "cp1252"), 3, "t x y")
    assert table.numbers().tolist() == [[1.5, -2, 30], [4, 5, 6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n\n4 5", "é.txt line 3 has 2 values, not 3"),
        ("O.5 2 3\n4 5 6", "line 1: 'O.5' is not a number"),
        ("1,2,3\n#N/A,5,6", "line 2: '#N/A' is not a number"),
        ("1,,3", "line 1: '' is not a number"),
        ("1,234 2.5 3", "line 1: the numbers mix"),
        ("t x y", "no rows"),
        ("\x89PNG\0\0\0\rIHDR", "not plain text"),
    ],
)
def test_bad_tables(saved, text, message):
    with pytest.raises(CatslamError, match=message):
        read_table(saved(text), 3, "t x y")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1403715273.262142977", [1403715273262142977]),
        ("1.403715273262142977e+09", [1403715273262142977]),
        ("1403715273262142977", [1403715273262142977]),
        ("-0.5\n1.037359e-01\n2", [-500_000_000, 103_735_900, 2_000_000_000]),
        ("0\n100000000\n200000000", [0, 100_000_000, 200_000_000]),
    ],
)
def test_stamps_are_exact(saved, text, expected):
    assert read_table(saved(text), 1, "a time").stamps_ns(0) == expected


@pytest.mark.parametrize("text", ["1403715273262", "1403715273262142\n1403715275262142", "1e999"])
def test_other_units_are_refused(saved, text):
    with pytest.raises(CatslamError, match=r"line 1.*neither seconds nor nanoseconds"):
        read_table(saved(text), 1, "a time").stamps_ns(0)


def test_a_huge_file_is_refused(saved):
    path = saved("")
    with path.open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(CatslamError, match="limit of 256 MB"):
        read_text(path)


@pytest.mark.parametrize("row", ["0.5 100,", "0,5 100,,", "0.5\t100 ,"])
def test_a_spreadsheet_may_end_a_row_of_blanks_with_commas(saved, row):
    assert read_table(saved(row), 2, "").numbers().tolist() == [[0.5, 100]]


def test_yaml(saved):
    content = read_yaml(saved("a:\t[1, 2.5]\r\nb: é\r\nc: 010", "utf-16"))
    assert content == {"a": [1, 2.5], "b": "é", "c": "010"}
    assert read_yaml(saved("# für später", "cp1252")) == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2: 'a' is given twice"),
        ("a:\n\tb: 1", "line 2.*indent with spaces"),
        ("a: é", "line 1.*not UTF-8.*; save it as UTF-8"),
        ("```yaml\na: 1\n```", "line 1: '`' cannot start"),
        ("- 1", "not a YAML mapping"),
    ],
)
def test_bad_yaml(saved, text, message):
    with pytest.raises(CatslamError, match=message):
        read_yaml(saved(text, "cp1252"))


def test_yaml_aliases_work_within_the_limits(saved):
    content = read_yaml(saved("a: &lens {f: [1, 2]}\nb: {<<: *lens, c: 3}\nd: *lens"))
    assert content == {"a": {"f": [1, 2]}, "b": {"f": [1, 2], "c": 3}, "d": {"f": [1, 2]}}
    assert read_yaml(saved("a: " + "[" * 31 + "]" * 31))


def _aliases(levels, copies):
    rows = (f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * copies)}]" for n in range(1, levels))
    return "\n".join(["a0: &a0 [x]", *rows])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (_aliases(12, 9), "line 7: with its aliases it has over 200,000 values"),
        (_aliases(40, 1), "line 31: it nests deeper than the limit of 32"),
        ("a: " + "[" * 32 + "]" * 32, "nests deeper"),
        ("a: " + "[" * 100_000, "nests deeper"),
        ("a: &a [1, *a]", "'a' is inside its own value"),
    ],
    ids=["wide", "deep by aliases", "deep", "very deep", "endless"],
)
def test_yaml_past_its_limits_is_refused(saved, text, message):
    with pytest.raises(CatslamError, match=message):
        read_yaml(saved(text))
