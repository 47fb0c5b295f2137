"""Any bytes give data or a DataError. FUZZ_EXAMPLES sets the length of a longer, random run."""

import io
import os
import zipfile
from functools import partial

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_cmr.data.records import Records
from bayes_cmr.errors import DataError
from bayes_cmr.readers import read_broods, read_captures, read_histories, read_marray

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cmr.errors.DataWarning")
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0"))
fuzz = settings(max_examples=EXAMPLES or 60, derandomize=not EXAMPLES)

READERS = [
    read_histories,
    partial(read_histories, groups={"sex": ["M", "F"]}, covariates=["mass"], pad=True),
    partial(read_broods, initial="max"),
    read_marray,
    read_captures,
    partial(read_captures, state="site", occasions=[2001, 2002]),
    partial(read_captures, count="mass"),
]
SAMPLES = [
    "ch,freq,sex,mass\n101,2,M,9.5\n011,-1,F,8\n",
    "/* birds */\n/* a */ 1010 1 0 2.5;\n/* b */ 0A10 0 -2 3;\n",
    "H: S: $COV:sex\n0302 1 m\n02.. 2 f\n",
    "Title\nid;y2001;y2002;mass_2001;mass_2002\na;1;0;2,5;\nb;1;1;3;4\n",
    "1 0 1 5\n0 1 1 12\n",
    "marked,release,released,2002,2003\n0,2001,50,20,5\n1,2002,40,,18\n",
    "id,date,site,removed,mass\nA,13/05/2001,x,0,3\nA,2002-06-01,y,1,2\nB,1 May 2002,x,,1\n",
    "id,year,site,mass\nA,2001,x,3\nA,2002,y,2\n",
    '/* bayes_cmr {"columns": ["ch", "a", "b"], "history": ["ch"], "frequency": "a", '
    '"groups": {"g": [1, 2]}, '
    '"factors": ["g"], "levels": {"g": [1, 2]}, "states": {"1": "x"}, "occasions": [1, 2], '
    '"intervals": [3], "varying": {"v": ["a", "b"]}} */\n11 1 2;\n',
]
PIECES = [
    *"012.,;\t \n\r\"'#-AE:|[]{}",
    *("/*", "*/", "NA", "nan", "inf", "1e999", "9" * 30, "ch", "freq", "id", "H:", "S:", "total"),
    *("2001", "y2002", "01/02/2003", "2001/02", "null", "true", "\x00", "\ufeff", "²", "٣", "é"),
]


@st.composite
def damaged(draw, samples=SAMPLES):
    text = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(0, 4))):
        start = draw(st.integers(0, len(text)))
        end = start + draw(st.sampled_from([0, 0, 1, 1, 2, 5, 30]))
        text = text[:start] + draw(st.sampled_from(["", *PIECES])) + text[end:]
    return text


def outcomes(make_source):
    for read in READERS:
        try:
            data = read(make_source())
        except DataError as error:
            yield error
        else:
            repr(data)
            yield data


def assert_data_or_error(make_source):
    assert all(isinstance(result, Records | DataError) for result in outcomes(make_source))


@fuzz
@given(st.binary(max_size=200))
def test_any_bytes(content):
    assert_data_or_error(lambda: io.BytesIO(content))


@fuzz
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_pieces_of_tables(text):
    assert_data_or_error(lambda: io.BytesIO(text.encode()))


@settings(fuzz, max_examples=3 * fuzz.max_examples)
@given(damaged(), st.sampled_from(["utf-8", "utf-8", "utf-16"]))
def test_damaged_files(text, encoding):
    assert_data_or_error(lambda: io.BytesIO(text.encode(encoding)))


CELLS = st.one_of(
    st.sampled_from([0, 1, 1, 2, 2001, 2002, None, True, "101", *PIECES]),
    st.floats(),
    st.dates(),
    st.integers(),
)
NAMES = ["ch", "freq", "id", "year", "site", "mass", "release", "released", 2001, 2002, "", None]


@fuzz
@given(st.dictionaries(st.sampled_from(NAMES), st.lists(CELLS, min_size=2, max_size=2)))
def test_any_frame(columns):
    assert_data_or_error(lambda: pd.DataFrame(columns))


@pytest.fixture(scope="module")
def workbook_parts():
    buffer = io.BytesIO()
    pd.DataFrame({"id": ["a", "a"], "ch": ["101", "011"], "year": [2001, 2002]}).to_excel(buffer)
    with zipfile.ZipFile(buffer) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


@settings(fuzz, max_examples=fuzz.max_examples // 6)
@given(choices=st.data())
def test_damaged_workbooks(workbook_parts, choices):
    name = choices.draw(st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml"]))
    parts = {**workbook_parts, name: choices.draw(damaged([workbook_parts[name]]))}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for part, text in parts.items():
            archive.writestr(part, text)
    assert_data_or_error(lambda: io.BytesIO(buffer.getvalue()))
