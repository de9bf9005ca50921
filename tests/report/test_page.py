import re
from collections import Counter
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from ghostspark.report import render_notebook, render_report, summary, text
from tests.report.cases import AWKWARD_NAMES, full_result, result_of, wide_result


class Page(HTMLParser):
    """The tags, the text and the table rows of each section."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.attributes, self.text = html, Counter(), [], ""
        self.rows, self._section, self._in_cell = {}, None, False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags[tag] += 1
        self.attributes += attrs
        if tag == "section":
            self._section = dict(attrs)["id"]
        elif tag == "tr":
            self.rows.setdefault(self._section, []).append([])
        elif tag in ("td", "th"):
            self.rows[self._section][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data.replace("\u00a0", " ")
        if self._in_cell:
            self.rows[self._section][-1][-1] += data.replace("\u00a0", " ")


@pytest.fixture(scope="module")
def page():
    return Page(render_report(full_result()))


def test_the_sentences_state_the_numbers():
    assert summary(full_result()) == [
        "'size' is the most relevant variable, with 84 % of the total, followed by 'rooms' (11 %) "
        "and 'age' (5 %).",
        "Replacing 'size' by its ghost, the best guess from the other variables, moves the prediction "
        "by 4.00 (root mean square); the model's own error, on the same scale, is 2.00.",
        "'size' and 'rooms' stand in for each other: their relevance is 75.0 together, against 18.0 "
        "one at a time. Judge them as a set.",
        "At a false discovery rate of 1 %, the conditional test finds that 'size' and 'age' improve "
        "the predictions beyond what the others give.",
        "By contrast with the ghost method, the permutation method ranks 'rooms' first.",
        "'size' leads in 1 of the 2 segments of 'region'; in '(missing)', 'age' does.",
        "A random 1,000 of the 5,000 rows were scored, which puts the leading relevances within 2.0 % "
        "of the whole table's.",
        "'remarks' is not ranked, though the model reads it and may need it.",
    ]


@pytest.mark.parametrize(("second", "overlap"), [(9.0, True), (8.0, False)])
def test_a_close_race_is_called_close(second, overlap):
    own = np.array([10, second])
    result = result_of(own, table={"ci_low": own * 0.9, "ci_high": own * 1.1})
    assert ("overlap" in summary(result)[0]) is overlap


def test_the_variables_that_hold_most_are_counted():
    assert "The first 4 of the 6 variables hold 95 % of the total." in summary(
        result_of([30, 25, 20, 20, 3, 2])
    )


def test_a_margin_is_not_set_against_an_error_in_probabilities():
    result = result_of([4, 1], mspe=0.1, provenance={"response": "margin", "error": "Brier score"})
    assert summary(result)[1].endswith("moves the margin by 2.00 (root mean square).")


def test_copies_without_relevance_are_presented_as_a_set():
    redundant = [{"variables": ["x1", "x2"], "joint_relevance": 4.0, "separate_relevance": 0.0}]
    result = result_of([0, 0], redundant=redundant)
    assert "Judge them as a set" in summary(result)[1]
    assert not re.search(r"\b(drop|remove|irrelevant|useless)\b", Page(render_report(result)).text, re.I)


def test_the_table_holds_the_numbers(page):
    assert page.rows["variables"][:2] == [
        [
            "Variable",
            "Relevance",
            "95 % interval",
            "Of the total",
            "Scaled",
            "Ghost R²",
            "Pseudo-F",
            "Loss increase",
        ],
        ["size", "16.0", "14.4 – 17.6", "84.2 %", "4.00", "0.500", "400", "15.5"],
    ]
    assert page.rows["variables"][-1][:4] == ["floor", "1.00e−6", "9.00e−7 – 1.10e−6", "<0.1 %"]


def test_methods_line_up_by_variable(page):
    assert page.rows["methods"][1] == [
        "size",
        "16.0",
        "1",
        "1.00",
        "3",
        "32.0",
        "1",
        "16.0",
        "1",
        "<0.0001",
        "480",
    ]


def test_every_optional_part_is_shown(page):
    assert page.rows["redundant"][1] == ["size and rooms", "75.0", "18.0"]
    assert page.rows["segments"][2][:4] == ["(missing)", "300", "19.0", "5.00"]
    assert page.rows["outputs"][1] == ["size", "4.00", "12.0"]
    assert page.rows["structure"][1] == ["size and rooms", "2", "94.7 %"]
    assert page.rows["rows"][1:] == [["size", "1152921504606846977", "−9.50"], ["age", "7", "3.25"]]
    assert [row[0] for row in page.rows["run"][1:]] == ["remarks", "floor", "age"]
    for phrase in (
        "floor is nearly constant.",
        "5,010",
        "Ticket number",
        "numpy 2.0",
        "2026-03-01 11:30 UTC",
    ):
        assert phrase in page.text
    assert page.tags["svg"] == 8


def test_the_limits_of_the_statistics_are_stated(page):
    assert "Calibrated for least squares only" in page.text
    assert "conditional on the fitted model and the fitted ghosts" in page.text
    shuffled = result_of([1], method="permutation", table={"ci_low": 0.5, "ci_high": 2})
    assert "conditional on the fitted model and the donor rows" in render_notebook(shuffled)


def test_the_intervals_of_donor_ghosts_are_conditional_on_the_model_alone():
    result = result_of([1], table={"ci_low": 0.5, "ci_high": 2}, settings={"ghost": "auto"})
    assert "conditional on the fitted model." in render_notebook(result)


def test_the_page_refers_only_to_itself(page):
    ids = [value for name, value in page.attributes if name == "id"]
    links = [value for name, value in page.attributes if name in ("src", "href", "xlink:href")]
    links += re.findall(r"url\((.*?)\)", page.html)
    assert len(ids) == len(set(ids))
    assert links and all(link.startswith("data:") or link[1:] in ids for link in links)


def test_the_same_result_gives_the_same_file(page):
    assert render_report(full_result()) == page.html


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_stay_text():
    result = full_result(AWKWARD_NAMES)
    page = Page(render_report(result))
    assert (page.tags["script"], page.tags["svg"]) == (1, 8)
    shown = {row[0] for row in page.rows["variables"]}
    assert {*AWKWARD_NAMES[:7], "_hidden", "{{ 7 * 7 }}", r"line\nbreak\x00\x02"} <= shown
    assert max(map(len, shown)) == 200
    bars = ElementTree.fromstring(re.search(r"<svg.*?</svg>", page.html, re.DOTALL)[0])
    assert set(AWKWARD_NAMES[:7]) <= set(bars.itertext())
    assert Page(render_notebook(result)).tags["script"] == 0


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("diagonal", [[2.0], [0.0], [0, 0, 0], [1e-40, 0], [1e40, 1]])
def test_bare_and_degenerate_results_render(diagonal):
    unknown = dict.fromkeys(["ci_low", "ci_high", "pseudo_f", "p_value"], np.nan)
    result = result_of(diagonal, table=unknown, n_rows=1)
    for html in (render_report(result), render_notebook(result)):
        assert not re.search(r"\b(nan|None)\b", Page(html).text)


def test_a_wide_report_is_bounded():
    page = Page(render_report(wide_result(2000)))
    assert len(page.html.encode()) < 1_500_000
    assert "500 of 2,000 rows are shown. All are in relevance.csv." in page.text
    assert "1,900 more are in result.json." in page.text


def test_the_notebook_view_keeps_to_itself():
    html = wide_result(200)._repr_html_()
    rules = re.findall(r"([^{}]+)\{", re.search(r"<style>(.*)</style>", html, re.DOTALL)[1])
    assert all(selector.strip().startswith(".ghostspark-result") for r in rules for selector in r.split(","))
    assert len(Page(html).rows[None]) == 1 + 20
    assert len(html) < 15_000


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0, "0"), (0.5, "0.500"), (99.96, "100"), (1234.5, "1,234"), (-2e-7, "−2.00e−7"), (3e12, "3.00e12")],
)
def test_numbers(value, shown):
    assert text.number(value) == shown


def test_shares_are_not_rounded_to_none_or_all():
    shown = [text.percent(share).replace("\u00a0", " ") for share in (0, 0.001, 0.5, 0.999, 1)]
    assert shown == ["0 %", "<1 %", "50 %", ">99 %", "100 %"]
