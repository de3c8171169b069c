import re
from dataclasses import replace

import pytest

from ditras_spark.reporting.page import render_page
from tests.builders import letter_locations
from tests.reporting.examples import COMMUTE, RESTLESS, evaluation_of, in_slots, measured


@pytest.fixture(scope="module")
def evaluation():
    rows = {"read": 2000, "used": 1950, "dropped": {"<b>bad_time": 50, "duplicate": 0}}
    real = measured([COMMUTE] * 6, "</title><script>", rows=rows)
    synthetic = {"{{ 7 * 7 }} $x$": [RESTLESS] * 9, "<script>": [COMMUTE] * 6}
    return evaluation_of(real, synthetic, sample_stays=in_slots([COMMUTE]))


@pytest.fixture(scope="module")
def page(evaluation):
    return render_page(evaluation)


def text_of(page):
    return " ".join(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2]).split())


def test_the_verdict_comes_first(page):
    assert "&lt;script&gt; is, on average, within the noise" in text_of(page)[:170]


def test_names_stay_text(page):
    assert "<script" not in page
    assert "<b>bad" not in page
    assert "{{ 7 * 7 }} $x$" in page


def test_the_page_is_small_and_refers_to_nothing_outside(page):
    assert len(page) < 150_000
    assert page.count('<svg class="plot"') == 9 + 3  # in one day nobody returns
    assert not re.search(r'://|src=|@import|url\((?!#)|href="(?!#|data:)', page)


def test_the_best_cells_are_marked(page):
    poor, good = re.findall(r'<tr><th scope="row">.*?</tr>', page, re.S)[:2]
    assert (poor.count("<mark>"), good.count("<mark>0.0000")) == (1, 10)  # entropy is a tie


def test_warnings_and_data_quality_are_shown(page):
    assert "has 9 users and" in page
    assert "Read 2,000 100 % Used 1,950 97.5 % Dropped: &lt;b&gt;bad time 50 2.5 %" in text_of(page)


def test_the_same_evaluation_gives_the_same_page(evaluation, page):
    assert render_page(evaluation) == page


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("agent", ["A", COMMUTE])
def test_one_user_who_never_moves_gets_a_page_with_no_map_or_weeks(agent):
    alone = evaluation_of(measured(["A"], locations=letter_locations("A")), {"agents": [agent]})
    text = text_of(render_page(replace(alone, floor=None)))
    assert "cannot be judged on so few real users" in text
    assert "There is no map" in text
    assert "No weeks are drawn" in text
    assert not re.search(r"\b(nan|inf|None)\b", text)
