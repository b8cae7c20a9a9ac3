import numpy as np
import pytest

from alia_torch.files.reading import read_contents
from alia_torch.files.spectra import as_spectra
from alia_torch.files.tables import parse

VALUES = [[0.5, -0.25, 2], [0.001, 3, 0.125]]
CLEAN = "0.5,-0.25,2\n1e-3,3,0.125\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, ending):
    table = parse(("été,b,c\n" + CLEAN).replace("\n", ending).encode(encoding))
    assert table.values.tolist() == VALUES
    assert table.columns == ["été", "b", "c"]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("-0", "−0"),
        "0,5;-0,25;2\n0,001;3;0,125",
        "0,5\t-0,25\t2\n0,001\t3\t0,125",
        "0,5 -0,25 2\n0,001 3 0,125",
        '"0,5","-0,25","2"\n"0,001","3","0,125"',
        "sep=;\n0,5;-0,25;2;\n;;;\n0,001;3;0,125;",
        "# 1, 2, 3\n% more\n\n0.5,-0.25,2 # first\n1e-3,3,0.125\n\n",
        "Kernel 2 x 3, measured in 2024\n" + CLEAN,
        "A title,,\nleft,middle,right\n(nm),-,-\n" + CLEAN,
        ",0,1,2\n0,0.5,-0.25,2\n1,1e-3,3,0.125",
        '"V1","V2","V3"\n"1",0.5,-0.25,2\n"2",1e-3,3,0.125',
        "Kaolinite 1,0.5,-0.25,2\nKaolinite 2,1e-3,3,0.125",
        "a,b,c,remark\n0.5,-0.25,2,good\n1e-3,3,0.125,fair",
        "[[ 0.5 -0.25 2. ]\n [ 1e-3 3. 0.125]]",
        "[1/2 -1/4 2;\n 1D-3 3 1/8];",
    ],
)
def test_forms_of_the_same_table(text):
    assert parse(text.encode()).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2,1", [[1, 2, 1]]),
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("1, 2\n3, 4", [[1, 2], [3, 4]]),
        ("0.25\n0.75", [[0.25], [0.75]]),
        ("0,25;0,75", [[0.25, 0.75]]),
        ("0,25 0,75", [[0.25, 0.75]]),
        ("0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]]),
    ],
)
def test_small_tables(text, values):
    assert parse(text.encode()).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,25\n0,5\n0,25", "line 1 .* decimal comma"),
        ("1,234\t2\n3\t4", "line 1 .* thousands"),
        ("1.234;2\n3;4", "line 1 .* thousands"),
        ("0,5;2\n3;0.5", "one decimal mark"),
        ("1,2,3\n4,5", "line 2 has 2 cells"),
        ("1,2\n4,5,6\n7,8,9", "line 2 has 3 cells"),
        ("1,,3\n4,5,6", "line 1 has an empty cell"),
        ("1,2,x\n4,5,6", "line 1 has 'x'"),
        ("O.1,2,3\n4,5,6", "line 1 has 'O.1'"),
        ("nan,nan,nan\n4,5,6", "line 1 has 'nan'"),
        ("1,2,3\n#N/A,5,6", "line 2 has '#N/A'"),
        ("1,2,3\n4,5,6\nTotal,7,9", "line 3 has 'Total'"),
        ("a,b,c\n1,2,\n3,4,", "no value under 'c'"),
        ("0,1,2\n" + CLEAN, "line 1 .* may be a header"),
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", "line 1 .* may be a header"),
        ("only words", "no row of numbers"),
    ],
)
def test_doubt_is_an_error_that_names_the_line(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text.encode())


def test_random_tables_come_back():
    random = np.random.default_rng(0)
    for _ in range(100):
        values = random.normal(size=random.integers(2, 6, 2)) * 10.0 ** random.integers(-8, 8)
        delimiter = random.choice(list(",;\t "))
        text = "\n".join(delimiter.join(map(repr, row)) for row in values.tolist())
        if delimiter != "," and random.random() < 0.5:
            text = text.replace(".", ",")
        np.testing.assert_array_equal(parse(text.encode()).values, values)


def test_wavelengths_are_not_a_material(tmp_path):
    file, spectra = tmp_path / "spectra.csv", np.random.default_rng(0).random((8, 2))
    table = np.column_stack([np.arange(400, 480, 10), spectra])

    def read(columns=None):
        values, names = as_spectra(read_contents(file), file, 8, columns)
        np.testing.assert_array_equal(values, spectra)
        return names

    np.savetxt(file, table, delimiter=",", header="Wavelength (nm),tree,road", comments="")
    assert read() == ["tree", "road"]
    np.savetxt(file, table[:, [1, 2, 0]], header="tree road band", comments="")
    assert read() == ["tree", "road"]
    for stored in (table, table.T):
        np.savetxt(file, stored)
        with pytest.raises(ValueError, match="looks like wavelengths"):
            read()
        assert read([2, 3]) == ["2", "3"]
