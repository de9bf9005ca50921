"""The manual's code runs, and its links lead somewhere."""

import re

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_page(name):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text(), re.S):
        exec(code, names)
    return names


@pytest.mark.thorough
def test_the_guide_runs_and_finds_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("guide.md")
    result, selection, sizes = names["result"], names["selection"], {"carat", "length", "width", "height"}
    assert result.performance["model"] ** 0.5 == pytest.approx(564, rel=0.05)
    assert result.shapley.share[list(sizes)].between(0.18, 0.27).all()
    assert list(result.table.refit_loss.nlargest(2).index) == ["clarity", "color"]
    assert set(result.interactions.loc[0, ["first", "second"]]) == {"carat", "clarity"}
    assert "31.8" in result.warnings[0] and not any("leak" in warning for warning in result.warnings)
    assert sizes & set(selection.drop) and sizes & set(selection.keep)


def test_the_usage_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("usage.md")
    assert names["selection"].keep
    assert names["overall"].n_rows == 442
    assert names["a"].shape == (222, 11)
    assert (tmp_path / "relevance" / "report.html").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
