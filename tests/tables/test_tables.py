"""A table reads the same however it was saved, or is refused with the cause."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchcal.errors import InputError
from torchcal.tables import as_frame, read_table, write_csv

NAMES = ["coil_temp", "t", "y"]
VALUES = [[-1.5, 0.001, 1234.5], [2.25, 0.5, np.nan], [3.0, 0.75, -6.0]]
CLEAN = "coil_temp,t,y\n-1.5,0.001,1234.5\n2.25,0.5,\n3,0.75,-6\n"
HEADER, BODY = CLEAN.split("\n", 1)
SPACED = "-1.5 0.001 1234.5\n2.25   0.5 NA\n 3 0.75 -6\n"

FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Température\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " ,  "),
    "spaces": "coil_temp  t y\n" + SPACED,
    "spaces under a hash": "# made by run 7\n# coil_temp t y\n" + SPACED,
    "spaces under a title": "My first runs\ncoil_temp t y\n" + SPACED,
    "spaces under a commented list": "# coil_temp t y\n# in K and m\n" + SPACED,
    "aligned": "coil temp      t       y\n     -1.5  0.001  1234.5\n     2.25    0.5\n        3   0.75      -6\n",
    "aligned with a gap": "coil_temp y      t\n-1.5      1234.5 0.001\n2.25             0.5\n3         -6     0.75\n",
    "names with a space": "coil temp   t   y\n" + SPACED,
    "aligned by tabs": "coil_temp\t\tt\ty\n-1.5\t0.001\t\t1234.5\n2.25\t\t0.5\tNA\n3\t\t0.75\t-6\n",
    "title": "Runs of March, second batch\n\n" + CLEAN,
    "padded title": "Runs,,\n,,\n" + CLEAN,
    "title as wide as the table": "Runs, March, final\n" + CLEAN,
    "preamble": "Author,Ann\nRuns,3\n\n" + CLEAN,
    "padded preamble": "Author,Ann,\nRuns,3,\nTolerance,0.5,\n,,\n" + CLEAN,
    "preamble with a number": "2024\n" + CLEAN,
    "hash": "#" + CLEAN,
    "comments": "# a, b, c\n" + CLEAN + "# done\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "units": f"{HEADER}\n[K],[-],[m]\n{BODY}",
    "footnote": CLEAN + "Exported on Monday\n",
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "short row": CLEAN.replace("0.5,\n", "0.5\n"),
    "R write.csv": '"","coil_temp","t","y"\n"1",-1.5,0.001,1234.5\n"2",2.25,0.5,NA\n"3",3,0.75,-6\n',
    "R write.table": '"coil_temp" "t" "y"\n"1" -1.5 0.001 1234.5\n"4" 2.25 0.5 NA\n"7" 3 0.75 -6\n',
    "R subset with commas": '"coil_temp","t","y"\n"1",-1.5,0.001,1234.5\n"4",2.25,0.5,NA\n"7",3,0.75,-6\n',
    "other case and order": " Y ,T,Coil Temp\n1234.5,0.001,-1.5\n,0.5,2.25\n-6,0.75,3\n",
    "fortran": "coil_temp t y\n-1.5D+00 1.0D-03 0.12345d4\n2.25 .5 ********\n3. 0.75 -0.6+001\n",
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "typographic": CLEAN.replace("-", "−").replace("1234", "1\u202f234"),
    "hash labels": "id,coil_temp,t,y\n#1,-1.5,0.001,1234.5\n#2,2.25,0.5,\n#3,3,0.75,-6\n",
    "hash labels with letters": "id,coil_temp,t,y\n#a1,-1.5,0.001,1234.5\n#a2,2.25,0.5,\n#a3,3,0.75,-6\n",
    "notes": 'coil_temp,t,y,note\n-1.5,0.001,1234.5,"a, b;\nc"\n2.25,0.5,,2" pipe\n3,0.75,-6,x;y\n',
    "mostly text": "a,b,c,d,coil_temp,t,y\n" + "".join(f"p,q,r,s,{line}\n" for line in BODY.split()),
    "two tables joined": CLEAN.replace("3,0.75", f"{HEADER}\n3,0.75"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, expected=(), **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, expected, **options)

    return read


def numbers(table):
    return np.column_stack([table.numbers(name) for name in NAMES])


@pytest.mark.parametrize("expected", [NAMES, ()], ids=["in a study", "alone"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_one(read, form, expected):
    assert_array_equal(numbers(read(FORMS[form], expected)), VALUES)


@pytest.mark.parametrize(
    "cell", ["", "NA", "nan", "#N/A", "inf", "-Infinity", "********", "-nan(ind)", "#DIV/0!", "1e999"]
)
def test_missing_values(read, cell):
    assert_array_equal(read(f"y,t\n{cell},1\n2,3\n").numbers("y"), [np.nan, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,y\n1,2\n\n2,"81,5 C"\n', 'runs.csv, row 4, column "y": "81,5 C" is not a number'),
        ("t,y\n1,2\n2,1_0\n", '"1_0" is not a number'),
        ("t,y\n1,2\n2,50%\n", '"50%" is not a number'),
        ("t\ty\n1\t1,500\n2\t2,250\n", "ambiguous: it may be 1.5 or 1500"),
        ("t;y\n0,5;1.500\n0,7;2.250\n", "ambiguous: it may be 1.5 or 1500"),
        ("t;y\n1;0.125\n2;1,250\n", "ambiguous: it may be 1.25 or 1250"),
        ("t,y\n0,5,1,5\n0,7,2,5\n", "row 2: 4 cells under 2 headers"),
        ("t,y\n1,2\n2,2,5\n3,4\n", "row 3: 3 cells under 2 headers"),
        ("t,y,y\n1,2,3\n", 'two columns have the name "y"'),
        ("t,why\n1,2\n", 'no column "y"'),
        ("t,y (m)\n1,2\n", 'no column "y"'),
        ('t,y,note\n1,2,"a\n2,3,b\n3,4,c\n', "row 2: a quotation mark is not closed"),
        ('t,y,note\n1,2,"a\n2,3,b"\n3,4,c\n', "row 2: a quotation mark is not closed"),
        ("id,t,y\na,1,2\nb,3,4\nMean,2,3\n", 'row 4: "Mean" marks a summary'),
        ("1,2\n3,4\n", "no header row"),
        ("1 2\n3 4\n", "no header row"),
        ("t,y\n", "no rows under it"),
        ("\n", "is empty"),
        (b"\x1f\x8b\x08\x00\x00\x00abcdefghijklmnopqrstuvwxyz", "not a text file"),
        (b"PK\x03\x04junk", "not a readable .xlsx"),
        (b"PAR1\x00junk", "not a readable Parquet"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, ["t", "y"]).numbers("y")


def test_one_column_with_decimal_commas(read):
    assert read("t\n0,5\n1,25\n2\n").numbers("t").tolist() == [0.5, 1.25, 2]


def test_a_table_of_text_alone(read):
    assert read("material,solver\nsteel,a\nbrass,b\n").texts("material") == ["steel", "brass"]


def test_names_that_differ_only_in_case_stay_apart(read):
    table = read("T,t,y_1,y_-1\n1,2,3,4\n")
    assert [table.numbers(name)[0] for name in ("t", "T", "Y_-1", "Y 1")] == [2, 1, 4, 3]


@pytest.mark.parametrize("expected", [["t"], ()])
def test_headers_may_be_numbers(read, expected):
    assert read("t,400,410,420\n1,2,3,4\n5,6,7,8\n", expected).numbers("410").tolist() == [3, 7]


def test_an_unaligned_short_row_may_lack_only_outputs(read):
    table = read("t y x\n1 2 3\n0.25 0.5\n")
    table.require_aligned(["x"])
    with pytest.raises(InputError, match="row 3: 2 cells under 3 headers"):
        table.require_aligned(["y"])


def test_what_is_skipped_or_assumed_is_noted(read):
    assert "row 3: commented out" in read("t,y\n1,2\n#3,4\n5,6\n7,8\n").notes[0]
    assert "Windows-1252" in read(FORMS["code page"]).notes[0]
    assert read("т,y\n1,2\n".encode("cp1251"), encoding="cp1251").headers == ["т", "y"]


def test_parquet_and_workbooks(read):
    frame, stream = pd.DataFrame(VALUES, columns=NAMES), io.BytesIO()
    assert_array_equal(numbers(read(frame.to_parquet())), VALUES)
    with pd.ExcelWriter(stream) as writer:
        pd.DataFrame({"about": ["runs"]}).to_excel(writer, sheet_name="Notes")
        frame.to_excel(writer, sheet_name="Runs", startrow=2)
    table = read(stream.getvalue(), NAMES)
    assert_array_equal(numbers(table), VALUES)
    assert table.rows.tolist() == [4, 5, 6]
    assert_array_equal(numbers(read(stream.getvalue(), sheet="Runs")), VALUES)
    with pytest.raises(InputError, match='any of the sheets "Notes" and "Runs"'):
        read(stream.getvalue())


def test_a_formula_without_a_value_is_not_a_failed_run(read):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in (["t", "y"], [1, "=A2*2"]):
        book.active.append(row)
    book.save(stream)
    with pytest.raises(InputError, match="cell B2: the formula has no stored value"):
        read(stream.getvalue())


def written(frame):
    stream = io.StringIO()
    write_csv(frame, stream)
    return stream.getvalue()


def test_text_stays_text_and_numbers_stay_numbers(read):
    frame = pd.DataFrame({"#n": [1, 2], "=a": ["=1+1", "@x"], "-b": [-0.1, np.nan], "c": ["-2.5", "-2+3"]})
    assert written(frame) == "'#n,'=a,'-b,c\n1,'=1+1,-0.1,-2.5\n2,'@x,,'-2+3\n"
    table = read(written(frame))
    assert table.headers == list(frame.columns)
    assert table.texts("=a") == ["=1+1", "@x"]
    assert written(as_frame(table)) == written(frame)


def test_echoing_keeps_the_cells_as_written(read):
    assert written(as_frame(read("id;t\n007;1,50\nb;1.0D-03\n"))) == 'id,t\n007,"1,50"\nb,1.0D-03\n'


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8))
def test_floats_round_trip_exactly(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("floats") / "table.csv"
    write_csv(pd.DataFrame({"a": values, "b, c": values}), path)
    assert read_table(path).numbers("b, c").tolist() == values
