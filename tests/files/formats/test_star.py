"""The STAR reader and writer, against starfile, against each other and on text that trips readers up."""

import numpy as np
import pytest
import starfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from particle_files import block_text, star_text

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats import star
from mfvdm_cli.files.formats import star_text as text_module
from mfvdm_cli.files.formats.decimals import format_decimals, parse_decimals
from mfvdm_cli.files.formats.star import read_star, write_star
from mfvdm_cli.files.formats.table import Table, convert_to_text, find_distinct

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.fixture
def parse(tmp_path):
    def parsed(text):
        (tmp_path / "t.star").write_bytes(text if isinstance(text, bytes) else text.encode())
        tables = read_star(tmp_path / "t.star")
        return {name: {label: t.texts(label) for label in t.columns} for name, t in tables.items()}

    return parsed


def test_reads_what_starfile_reads_and_starfile_reads_what_it_writes(tmp_path):
    (tmp_path / "in.star").write_text("data_general\n_rlnNrClasses 3\n_name 'a b'\n\n" + star_text())
    theirs = starfile.read(tmp_path / "in.star")
    ours = read_star(tmp_path / "in.star")
    assert list(ours) == list(theirs)
    assert ours["general"].texts("name") == [theirs["general"]["name"]] == ["a b"]
    assert ours["particles"].texts("rlnImageName") == list(theirs["particles"].rlnImageName)
    np.testing.assert_array_equal(ours["particles"].numbers("rlnDefocusV"), theirs["particles"].rlnDefocusV)
    write_star(tmp_path / "out.star", ours)
    again = starfile.read(tmp_path / "out.star")
    assert again["general"] == theirs["general"]
    assert again["optics"].equals(theirs["optics"]) and again["particles"].equals(theirs["particles"])


@pytest.mark.parametrize(
    ("body", "columns"),
    [
        ("_a\n_b\n01 1e3\n", {"a": ["01"], "b": ["1e3"]}),
        ("_a\n_b\nJo's x#1.mrc # note\n", {"a": ["Jo's"], "b": ["x#1.mrc"]}),
        ("_a\n_b\n'it's # here' \"\"\n", {"a": ["it's # here"], "b": [""]}),
        ("_a\n_b\n1 2\ndata_2024/x 3\n", {"a": ["1", "data_2024/x"], "b": ["2", "3"]}),
        ("_a\nx\ndata_2024/x.mrc\n", {"a": ["x", "data_2024/x.mrc"]}),
        ("_a\n_b\n_old/x 3\n", {"a": ["_old/x"], "b": ["3"]}),
        ("_a #1\n\n# note\n  _b#2\n1 2\n\n# more\n3 4", {"a": ["1", "3"], "b": ["2", "4"]}),
        ("_a\n_b\n# version 30001\n", {"a": [], "b": []}),
    ],
)
def test_values_stay_as_written(parse, body, columns):
    assert parse("data_x\nloop_\n" + body) == {"x": columns}


def test_empty_and_repeated_blocks_lose_nothing(parse):
    text = "data_none\n" + block_text("x", {"a": [1]}) + block_text("x", {"a": [2]}) + "data_end\n"
    assert parse(text) == {"x": {"a": ["1"]}, "x (2)": {"a": ["2"]}}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("data_\nloop_\n_a\n_b\n1 2\n3", "line 6: 1 values"),
        ("data_\nloop_\n_a\n_b\n1 my file\n", "line 5: 3 values"),
        ("data_\nloop_\n_a\n_A\n1 2\n", "line 4: the label 'A' comes twice"),
        ("data_\n_a #1\n_b #2\n1 2\n", "line 2: .*needs a loop_"),
        ("data_\nloop_\n" + "".join(f"_c{n}\n" for n in range(1001)), "more than 1000 labels"),
        ("just words\n", "no STAR table"),
        ("", "is empty"),
        (b"data_\nloop_\n_a\n1\n\0\0\0\0", "binary data"),
        (b"\x1f\x8b\x08\0", "is compressed"),
        ("data_\n_a 1\n".encode("utf-16")[:-1], "starts as utf-16"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_faults_are_named(parse, text, words):
    with pytest.raises(MfvdmError, match=f"t.star.*{words}"):
        parse(text)


def test_runaway_values_are_refused_before_they_take_memory(parse):
    with pytest.raises(MfvdmError, match="line of over"):
        parse("data_\n_a " + "x" * (18 * 2**20))
    with pytest.raises(MfvdmError, match="vastly longer"):
        parse("data_\nloop_\n_a\n" + "1\n" * 5000 + "x" * 2**20)


@pytest.mark.parametrize("value", ["1,5", "nan", "inf", "<NA>", "1_000", "1.0D+03", "None"])
def test_what_is_not_a_number_is_named_by_row_and_line(tmp_path, value):
    (tmp_path / "t.star").write_text(block_text("x", {"a": [1, value, 3]}))
    with pytest.raises(MfvdmError, match=r"t.star, data_x, row 2 \(line 6\): a is"):
        read_star(tmp_path / "t.star")["x"].numbers("a")


def test_writer_keeps_every_digit_and_writes_flags_as_numbers(tmp_path):
    small = np.float32([1e-7, 1 / 3, -123456.7])
    write_star(tmp_path / "t.star", {"x": {"a": small, "b": [True, False, True], "c": 7}, "none": {"a": []}})
    text = (tmp_path / "t.star").read_bytes()
    tables = read_star(tmp_path / "t.star")
    assert list(tables) == ["x"] and b"\r" not in text and text.endswith(b"-123456.7 1 7\n\n")
    np.testing.assert_array_equal(tables["x"].numbers("a").astype(np.float32), small)


awkward = st.sampled_from(["data_x", "loop_", "_rlnA", "#", "'", '"', " ", "\t", ";", "é", "01", "a", "\\"])
values = st.lists(awkward, max_size=3).map("".join)


@seeded
@given(st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(values, min_size=n, max_size=n), min_size=1)))
def test_any_text_survives_a_round_trip(tmp_path, rows):
    columns = {f"c{number}": list(column) for number, column in enumerate(zip(*rows, strict=True))}
    write_star(tmp_path / "t.star", {"x": columns, "pairs": {k: v[0] for k, v in columns.items()}})
    tables = read_star(tmp_path / "t.star")
    assert {label: tables["x"].texts(label) for label in tables["x"].columns} == columns
    assert [tables["pairs"].texts(label)[0] for label in columns] == rows[0]


pieces = st.sampled_from(
    ["1", "22.5", "x@y", "data_", "loop_", "_a", "é", " ", " ", "\t", "\n", "\n", "#", "'"]
)
good_row = st.sampled_from(["1 22 333\n", "  data_/x\ty  z \n", "\n", "é 5 6\r\n"])


@seeded
@given(st.lists(st.one_of(good_row, good_row, good_row, pieces), max_size=40), st.integers(1, 40))
def test_bulk_reading_equals_reading_line_by_line(tmp_path, parts, chunk_bytes):
    (tmp_path / "t.star").write_bytes(("data_x\nloop_\n_a\n_b\n_c\n7 8 9\n" + "".join(parts)).encode())

    def outcome():
        try:
            tables = read_star(tmp_path / "t.star")
        except MfvdmError as error:
            return str(error)
        return {name: [list(t.lines), *map(t.texts, t.columns)] for name, t in tables.items()}

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(text_module, "CHUNK_BYTES", chunk_bytes)
        bulk = outcome()
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(star, "split_plain_rows", lambda chunk, width: None)
        assert bulk == outcome()


@seeded
@given(st.lists(st.integers(0, 4), min_size=1))
def test_distinct_numbers_values_in_order_of_appearance(items):
    first, numbers = find_distinct(convert_to_text(items))
    order = list(dict.fromkeys(items))
    assert [items[row] for row in first] == order and list(numbers) == [order.index(item) for item in items]


def test_whole_numbers_and_flags():
    table = Table(
        {
            "a": convert_to_text(["3.000000", "-1"]),
            "b": convert_to_text(["True", "0"]),
            "c": convert_to_text(["1", "1.5"]),
        }
    )
    assert list(table.integers("a")) == [3, -1] and list(table.flags("b")) == [True, False]
    for read in (table.integers, table.flags):
        with pytest.raises(MfvdmError, match="row 2"):
            read("c")


@pytest.mark.parametrize("form", ["%.6f", "%.0f", "%r", "%08.3f", "%.2e"])
def test_long_columns_are_read_to_the_same_bit_as_by_python(form):
    values = (np.random.default_rng(0).normal(size=5000) * 10.0 ** np.arange(-2, 8).repeat(500)).round(7)
    text = np.array([b"-0", b".5", b"5.", *(form.encode() % value for value in values.tolist())])
    assert (parse_decimals(text) is None) == ("f" not in form)
    assert Table({"a": text}).numbers("a").tobytes() == np.array(list(map(float, text))).tobytes()


@pytest.mark.parametrize("odd", [b"", b"-", b".", b"1.2.3", b"1-2", b"--1", b"1_0", b"nan", b"1\x002"])
def test_one_value_that_is_no_number_is_found_in_a_long_column(odd):
    with pytest.raises(MfvdmError, match="row 5001"):
        Table({"a": np.array([b"1.5"] * 5000 + [odd])}).numbers("a")


def test_long_columns_are_written_as_by_python():
    floats = np.append(np.random.default_rng(0).normal(0, 90, 5000).round(4), [0, -0.0, 1e-4, -0.25, 500])
    for values in floats, floats.astype(np.int32), floats.astype(np.int8), np.abs(floats).astype(np.uint16):
        assert format_decimals(values).tolist() == [b"%r" % value for value in values.tolist()]
    for odd in np.nan, np.inf, 1e-5, 1e300:
        assert convert_to_text(np.append(floats, odd))[-1] == b"%r" % odd


@given(st.text("-.0123456789", max_size=20) | st.from_regex(r"-?[0-9]{0,17}\.?[0-9]{0,17}", fullmatch=True))
@settings(deadline=None, max_examples=300)
def test_a_plain_number_is_read_as_by_python_or_left_to_it(text):
    if (found := parse_decimals(np.full(2**12, text.encode()))) is not None:
        assert found[-1].hex() == float(text).hex()
