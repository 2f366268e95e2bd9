"""Text logs as people save them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxal.errors import InputError
from jaxal.files.text import read_text
from jaxal.logs import table, text_table
from jaxal.logs.reader import read_runs
from log_support import read_log, to_steps

ROWS = "0,20.5,1\n1,-21.25,2\n2,1234.5,3\n"
PLAIN = "time,x,u\n" + ROWS
MEASURED = Path(__file__).parents[2] / "shared" / "logs"


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, states=("x",), inputs=("u",), encoding="utf-8", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(text.encode(encoding))
        return read_log(path, states, inputs, **options)

    return write_and_read


def assert_planted(log):
    assert_array_equal(log.states, [[20.5], [-21.25], [1234.5]])
    assert_array_equal(log.inputs, [[1], [2], [3]])
    assert log.joined.tolist() == [True, True]


SPELLINGS = {
    "plain": PLAIN,
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", " | "),
    "spaces": "  " + PLAIN.replace(",", "   ").replace("\n", " \n  "),
    "comma and tab": PLAIN.replace(",", ",\t"),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal comma": 'time,x,u\n0,"20,5",1\n1,"-21,25",2\n2,"1.234,5",3\n',
    "thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands with a space": PLAIN.replace("1234", "1\u202f234"),
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "title": "Rig 3, Monday, run B\n\n" + PLAIN,
    "export details": "Rate,1,\nGains,2,3\nDate,2024-01-31,\n,,\n" + PLAIN,
    "units row": "time,x,u\ns,K,%\n" + ROWS,
    "group row": "Clock,Plant,Plant\n" + PLAIN,
    "units in names": "Time (s), X [K], U (%)\n" + ROWS,
    "units in spaced names": "Time (s) X [K] U (%)\n" + ROWS.replace(",", " "),
    "name on two lines": 'time,"x\n(K)",u\n' + ROWS,
    "commented header": "# rig three\n# time x u\n" + ROWS.replace(",", " "),
    "comments": "% log\n" + PLAIN.replace("\n1,", '\n# 5" valve, opened\n// again\n1,'),
    "blank lines": PLAIN.replace("\n", "\n\n  \n"),
    "trailing separators": PLAIN.replace("\n", ",\n") + ",,,\n,,,\n",
    "all quoted": '"' + PLAIN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "unicode minus": PLAIN.replace("-", "−"),
    "fortran": PLAIN.replace("20.5", "+2.05D+01"),
    "notes": 'time,note,x,u\n0,"a, ""b""\nc",20.5,1\n1,5" pipe,-21.25,2\n2,,1234.5,3\n',
    "unquoted notes": "time,x,u,note\n" + ROWS.replace(",2\n", ",2,on, then off\n"),
    "optional notes": "time,x,u,note\n" + ROWS.replace(",2\n", ",2,step 2\n"),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_planted_values(read, text):
    log = read(text)
    assert_planted(log)
    assert (log.period, log.warnings) == (1, ())


@pytest.mark.parametrize("name", [name for name in SPELLINGS if name != "notes"])
def test_columns_by_number(read, name):
    log = read(SPELLINGS[name], ["2"], ["3"])
    assert_planted(log)
    assert log.names[0][0][0] in "xX"


@pytest.mark.parametrize("name", SPELLINGS)
def test_files_joined_end_to_end_are_separate_runs(tmp_path, name, monkeypatch):
    monkeypatch.setattr(text_table, "BLOCK_CHARACTERS", 2000 if name == "notes" else 200)
    text = "\ufeff" + SPELLINGS[name] + "\n" * (name in ("no last line end", "all quoted"))
    (tmp_path / "log.csv").write_bytes((text + text.replace("Gains,2", "Gains,7") * 9).encode())
    runs = read_runs(tmp_path / "log.csv", ["x"], ["u"])
    assert len(runs) == 10
    for run in runs:
        assert_planted(run)
        assert run.warnings == ()


def test_no_header(read):
    log = read("Rig three\n" + ROWS, ["2"], ["3"])
    assert_planted(log)
    assert (log.names[0], log.names[1], log.period) == (("column 2",), ("column 3",), None)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[(e, "θ °C") for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le")],
        ("cp1252", "Température °C"),
        ("cp1251", "Температура воды"),
        ("cp932", "ヒーターの温度"),
    ],
)
def test_encodings(read, encoding, name):
    assert_planted(read(f"time,{name},u\n{ROWS}", [name], encoding=encoding))


def test_a_header_of_numbers_is_not_a_sample(read):
    log = read("0,1,2\n" + ROWS, ["2"], ["3"])
    assert_planted(log)
    assert "header" in log.warnings[0]


def test_an_exact_name_wins(read):
    assert read("X,x,x (K),u\n1,2,3,4\n5,6,7,8\n").states.tolist() == [[2], [6]]


def test_a_footer_is_skipped_with_a_warning(read):
    log = read(PLAIN + "End of log\n")
    assert_planted(log)
    assert "Line 5" in log.warnings[0]


@pytest.mark.parametrize(("mark", "first"), [(",", 1.234), (".", 1234)])
def test_the_decimal_option_settles_an_ambiguous_file(read, mark, first):
    assert read("x\tu\n1,234\t1\n2,345\t2\n", decimal=mark).states[0, 0] == first


def test_other_cells_settle_the_decimal_mark(read):
    assert read("x;u\n1,234;0,5\n2,345;2\n").states[0, 0] == 1.234
    assert read("x,u\n1.234,1\n2.345,2\n").states[0, 0] == 1.234
    grouped = read("x;u\n1.234;0,5\n2.345;2\n")
    assert grouped.states[0, 0] == 1234
    assert "thousands" in grouped.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,x,u\n", "no rows of numbers"),
        ("time,x,u\n0,1,2\n", "too few rows"),
        ("time,y,u\n" + ROWS, 'no column "x".*1 time, 2 y, 3 u'),
        (ROWS, "by number, from 1 to 3"),
        ("x,x,u\n" + ROWS, "column 1 .* or column 2"),
        ("x (K),x (C),u\n" + ROWS, "column 1 .* or column 2"),
        ("time,x,u\n0,,1\n1,,2\n", "x has no values"),
        (PLAIN.replace("20.5", "hot"), r'line 2, column 2 \(x\): "hot"'),
        (PLAIN + "\n# note\n3,inf,4\n", 'line 7, column 2.*"inf"'),
        (PLAIN + "3,1e999,4\n", 'line 5, column 2.*"1e999"'),
        ("time,x,u\n0,err,err\n" + ROWS, 'line 2, column 2.*"err"'),
        ("time,x,u\n0,5 °C,6%\n1,7 °C,8%\n", 'line 2, column 2.*"5 °C"'),
        (PLAIN + "time,u,x\n" + ROWS, "line 5.*header unlike the first"),
        (PLAIN + "3,22", "line 5.*cut short"),
        (PLAIN + "3,22,5,4\n", "line 5.*3 columns.*has 4"),
        (PLAIN + '3,"22,5",4\n', 'line 5.*"22,5".*decimal'),
        ("time,x,u\n" + ROWS.replace(".", ","), "3 names.*4 cells"),
        ("x\tu\n7\t1\n1,234\t2\n", 'line 3.*"1,234".*decimal'),
        ("x;u\n1.234;1\n2.345;2\n", 'line 2.*"1.234".*decimal'),
        ('x,u,n\n1,2,a\n3,4,"\n5,6,b\n7,8,"\n9,1,c\n', "line 3: a quote"),
        (PLAIN + "\0\0\0", "not a text file"),
    ],
)
def test_bad_input_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_column_is_used_once(read):
    with pytest.raises(InputError, match="x is chosen twice"):
        read(PLAIN, ["x"], ["2"])


def test_blocks_keep_every_row_and_its_line_number(read, monkeypatch):
    monkeypatch.setattr(text_table, "BLOCK_CHARACTERS", 64)
    text = "x,u,note\n" + "".join(f'{k}.5,{-k},"a\nb"\n# c\n' for k in range(100))
    assert_array_equal(read(text).states[:, 0], np.arange(100) + 0.5)
    with pytest.raises(InputError, match="line 302, column 2"):
        read(text + "1,oops,\n")


def test_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(table.LIMIT_BYTES + 1_000_000)
    with pytest.raises(InputError, match="501 MB, and the limit is 500 MB"):
        read_log(tmp_path / "huge.csv", ["x"], ["u"])
    monkeypatch.setattr(table, "LIMIT_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read(PLAIN)


def test_read_text(tmp_path):
    path = tmp_path / "study.toml"
    with pytest.raises(InputError, match="does not exist"):
        read_text(path, 100)
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, 100)
    path.write_bytes("a = 1\r\nb = 'é'\r".encode("utf-16"))
    assert read_text(path, 100) == "a = 1\nb = 'é'\n"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        read_text(path, 100)


@pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured logs are not here")
@pytest.mark.parametrize(
    ("name", "states", "inputs", "every", "samples"),
    [
        ("tclab_steps_1s.txt", "4,5", "2,3", 1, 598),
        ("tclab_steps_1s.txt", "temperature 1,temperature 2", "2,3", 30, 19),
        ("tclab_random_3s.txt", "4,5", "2,3", 1, 200),
        ("tclab_3digits_crlf.csv", "TC1,TC2", "Q1,Q2", 10, 20),
        ("tclab_sine_one_heater.csv", "T1,T2", "Q1", 1, 900),
    ],
)
def test_measured_logs(name, states, inputs, every, samples):
    log = read_log(MEASURED / name, states.split(","), inputs.split(","))
    assert (len(to_steps(log, every).x), log.warnings) == (samples, ())
