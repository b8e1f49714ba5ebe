"""Files as people save them give the clean file's numbers, or a message with the cause."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wrom_hpc.errors import InputError
from wrom_hpc.reading.tables import read_columns, write_csv
from wrom_hpc.reading.text import read_text

CLEAN = "a,b\n1.125,-2\n0.003,1234.5\n"
VALUES = [[1.125, -2], [0.003, 1234.5]]


def read(folder, content, names=("a", "b")):
    path = folder / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_columns(path, names).tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r").rstrip(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";"),
        "sep=;\na;b\n1,125;-2\n3,0E-03;1234,5\n",
        "a;b\n1,125;\u22122\n0,003;1.234,5\n",
        "a\tb\n1,125\t-2\n0,003\t1\u00a0234,5\n",
        '"a","b"\n"1,125","-2"\n"0,003","1234,5"\n',
        'a,b\n1.125,-2\n.003,"1,234.5"\n',
        "Values of a and b\n\n B ,note, A\n-2,x,1.125\n,,\n\n1234.5,,3e-3\n\n",
        'Größe,,\nnote,a,b\n"two\nlines, é",1.125,-2\n#2,0.003,1234.5\n'.encode("cp1252"),
        "# a b\n1.125   -2\n# a remark\n  3D-3\t1234.5\n",
        ",a,b,,\n0,1.125,-2,,fine\n1,0.003,1234.5\n",
        "a,b\n1.125,-2,\na,b\n0.003,1234.5,\n",
    ],
)
def test_variants_give_the_clean_result(tmp_path, content):
    assert read(tmp_path, content) == VALUES


def test_three_decimals_go_by_the_delimiter(tmp_path):
    assert read(tmp_path, "a;b\n1,125;2,500\n") == [[1.125, 2.5]]
    assert read(tmp_path, "a,b\n1.125,2.500\n") == [[1.125, 2.5]]


def test_one_column(tmp_path):
    assert read(tmp_path, "Values of k\nK\n1.5\n2\n", ["k"]) == [[1.5], [2]]
    with pytest.raises(InputError, match=r"line 2: .*decimal commas"):
        read(tmp_path, "k\n1,5\n", ["k"])
    with pytest.raises(InputError, match=r"line 3, column k: .*not a number"):
        read(tmp_path, "k\n1.5\n#N/A\n", ["k"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("run,a,b\nx,1,2\ny,1,2\nTotal,2,4\n", "line 4: this row holds totals"),
        ("1,2\n3,4\n", "no header"),
        ("a,bb,c\n1,2,3\n", 'line 1: no column "b"; the header has "a", "bb", "c"'),
        ("a,b,A\n1,2,3\n", 'columns 1 and 3 are both named "a"'),
        ("a,b\n1,5,2,5\n", "line 2: .*decimal commas"),
        ("a,b,,\n1,5,2,5\n", "line 2: .*decimal commas"),
        ("a,b,c\n1,2,3\n\n1,3\n", "line 4: .*has 2 cell"),
        ("a,b\n1.5,2\n1,\n", "line 3, column b: the cell is empty"),
        ("a,b\n1.5,2\nnan,2\n", 'line 3, column a: "nan" is not a number'),
        ("a,b\n1.5,2\n#DIV/0!,2\n", "line 3, column a: .* is not a number"),
        ("a,b\n1.5,2\n1_0,2\n", "line 3, column a: .* is not a number"),
        ("a,b\n1.5,50%\n", "is not a number"),
        ("a,b\n1.5,1e999\n", "too large"),
        ("a;b\n01.02.2024;2\n", "is not a number"),
        ("a;b\n1,5;1.500\n", 'line 2, column b: "1.500" is ambiguous'),
        ('a,b\n1,"1,500"\n', "ambiguous"),
        ("a\tb\n1,500\t2\n", "ambiguous"),
        ("a;b\n1,5;2\n2.5;2\n", "line 3.*use one mark throughout"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "line 2: a quote"),
        ('a,b,c\n1,2,"x\n3,4,"y\n5,6,z\n', "line 2: a quote"),
        (b"PK\x03\x04....", "spreadsheet.*save it as CSV"),
        (b"a,b\n\0\0\0\x01", "not a text file"),
        (CLEAN.encode("utf-16")[:-1], "is not UTF-16"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=f"points.csv: .*{message}"):
        read(tmp_path, content)


def test_a_late_flaw_in_a_long_file_is_found(tmp_path):
    rows = "a;b\n" + "1,5;2\n" * 60_000
    assert read(tmp_path, rows + "3;4,25\n")[-2:] == [[1.5, 2], [3, 4.25]]
    with pytest.raises(InputError, match=r"line 60002, column b.*ambiguous"):
        read(tmp_path, rows + "3;4.250\n")


def test_unreadable_and_oversized_files(tmp_path):
    with pytest.raises(InputError, match="cannot read it: No such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="cannot read it: Is a directory"):
        read_text(tmp_path)
    (tmp_path / "big").write_bytes(b"a" * (2**20 + 1))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_text(tmp_path / "big", limit=2**20)


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(finite, min_size=2, max_size=2), min_size=1, max_size=5))
def test_written_numbers_read_back_exactly(tmp_path_factory, rows):
    stream = io.StringIO()
    write_csv(stream, ["a", "b"], np.array(rows))
    assert read(tmp_path_factory.getbasetemp(), stream.getvalue()) == rows


def test_written_text_stays_text():
    stream = io.StringIO()
    write_csv(stream, ["=1+1", 'a,"b"'], [[np.int64(-1), np.float64(-0.1)], ["@x", None]])
    stream.seek(0)
    assert list(csv.reader(stream)) == [["'=1+1", 'a,"b"'], ["-1", "-0.1"], ["'@x", ""]]
