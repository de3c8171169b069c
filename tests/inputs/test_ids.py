import unicodedata

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ditras_spark import DataError, read_locations
from ditras_spark.inputs.ids import check_digits, plain_id


@given(st.integers(-(10**15) + 1, 10**15 - 1))
def test_a_whole_number_is_one_id_however_a_tool_wrote_it(number):
    java = f"{number:.14E}".replace("E+", "E")
    for text in (str(number), str(float(number)), f"{number},00", f"{number:.18e}", java):
        assert plain_id(text) == str(number)


@given(st.text("aeéöñÅ한국 -", min_size=1), st.sampled_from(["NFC", "NFD"]))
def test_composed_and_decomposed_accents_are_one_id(name, form):
    assert plain_id(unicodedata.normalize(form, name)) == name


@given(st.from_regex(r"0[0-9]{1,9}|[0-9a-f]{1,4}e[0-9]{1,3}|[0-9]\.[1-9]0?", fullmatch=True))
def test_zeros_hexadecimal_and_sectors_stay_as_typed(text):
    assert plain_id(text) == text


@given(st.integers(10**11, 10**19), st.sampled_from(["{:.5E}", "{:.2E}", "{:g}"]))
def test_rounded_ids_are_refused(number, form):
    with pytest.raises(DataError, match=r"calls\.csv: ids such as .* have lost digits"):
        check_digits(["17", plain_id(form.format(number))], "calls.csv")


def test_ids_cut_to_fifteen_digits_or_held_in_too_small_a_float_are_refused():
    with pytest.raises(DataError, match="lost digits"):
        check_digits(["8939010000123450000", "8939010000123460000"], "f")
    check_digits(["8939010000123450000", "8939010000123460007", plain_id("1e+05")], "f")
    for ids in (pd.Series([2.0**60]), pd.Series([123_456_789], dtype="float32")):
        with pytest.raises(DataError, match="lost digits"):
            read_locations(pd.DataFrame({"id": ids, "x": 0, "y": 0}))
