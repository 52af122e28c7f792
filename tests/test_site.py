"""The site that `make docs` has built, in a real browser."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.integration
SITE = Path(__file__).parents[1] / "build" / "site"


def test_every_page_fits_a_phone_and_loads_only_its_own_files(browser_page):
    troubles, pages = [], sorted(SITE.glob("**/*.html"))
    assert SITE / "index.html" in pages, "run `make docs`"
    browser_page.on("requestfailed", lambda request: troubles.append(request.url))
    browser_page.on("pageerror", lambda error: troubles.append(error))
    browser_page.set_viewport_size({"width": 390, "height": 800})
    for page in pages:
        browser_page.goto(page.as_uri())
        assert browser_page.evaluate("document.documentElement.scrollWidth") <= 390, page.name
        assert not troubles, page.name


def test_search_mathematics_and_the_executed_tutorial(browser_page):
    browser_page.goto(f"{(SITE / 'search.html').as_uri()}?q=payoff")
    browser_page.locator("#search-results").get_by_text("Solve a payoff table").first.wait_for()
    browser_page.goto((SITE / "concepts.html").as_uri())
    assert browser_page.locator("math mfrac").first.bounding_box()["height"] > 25
    assert "$" not in browser_page.inner_text("article")
    browser_page.goto((SITE / "tutorial.html").as_uri())
    assert "HeavyDSEG" in browser_page.inner_text(".cell_output table")
    assert browser_page.locator(".cell_output img").count()
