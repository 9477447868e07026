"""Opens reports in headless Chromium."""

import os
import shutil

import mvbsde
import pytest
from playwright.sync_api import sync_playwright

STARVED = {"solver.stages": 2, "solver.iterations": 10, "solver.steps": 6, "solver.tolerance": 1}
CASES = {
    "lq-game": [
        "The population over time",
        "The control and Y against the state",
        "Exploitability",
    ],
    "common-shock": ["The population over time", "in some scenarios", "Cost and exploitability"],
    "kuramoto": ["The population over time", "Density of"],
}


@pytest.fixture(scope="module")
def browser():
    program = (
        os.environ.get("MVBSDE_CHROMIUM")
        or shutil.which("chromium")
        or shutil.which("google-chrome")
    )
    assert program, "install Chromium, or name it in MVBSDE_CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic"]
        )


@pytest.mark.filterwarnings("ignore::mvbsde.ConvergenceWarning")
@pytest.mark.parametrize("example", CASES)
def test_a_report_answers_first_and_draws_its_plots(browser, example, tmp_path):
    mvbsde.solve(example, set=STARVED, out=tmp_path)
    page, faults = browser.new_page(viewport={"width": 390, "height": 800}), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.goto((tmp_path / "report.html").as_uri())

    text = page.text_content("body")
    places = [text.index(words) for words in ["converged after", *CASES[example], "Diagnostics"]]
    assert places == sorted(places)
    plots = page.locator("svg").all()
    assert len(plots) >= 6
    for plot in plots:
        assert plot.bounding_box()["width"] > 300
        assert plot.locator("polyline, circle").count() > 2
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert faults == []
