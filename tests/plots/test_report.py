import shutil

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import sync_playwright
from support import equicorrelated, returns, short_fit

from tvchol.cli.main import main

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "</script><b id=planted>"


def report(data, folder):
    fit = short_fit(data, folder / "fit")
    assert main(["report", str(folder / "fit"), "--out", str(folder / "report.html")]) == 0
    return fit, folder / "report.html"


def test_a_single_series_has_a_report(tmp_path):
    assert report(returns(30, 1), tmp_path)[1].read_text(encoding="utf-8").count("<img") == 3


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
@pytest.mark.parametrize("width", [360, 1200])
def test_the_page_works_in_a_browser_without_a_network(tmp_path, width):
    fit, path = report(equicorrelated(np.repeat([0, 0.8], 100), 3).set_axis([MARKUP, "b", "円"], axis=1), tmp_path)
    requests, errors = [], []
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=BROWSER) as browser:
        page = browser.new_page(offline=True, viewport={"width": width, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(path.as_uri())

        assert "The chains may not agree" in page.inner_text("#verdict")
        assert MARKUP in page.inner_text("body") and page.locator("#planted").count() == 0
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 500).length") == 8
        assert page.inner_text("#date") == "2020-10-06"
        before = page.locator("#map").screenshot()
        page.fill("#slider", "3")
        assert page.inner_text("#date") == "2020-01-06" and page.locator("#map").screenshot() != before
        side = page.locator("#map").bounding_box()["width"]
        page.click("#map", position={"x": 0.6 * side, "y": 0.9 * side})
        summary = fit.summary("correlation", (0.05, 0.95), "2020-01-06").sel(row="円", col="b")
        band = "{:.2f} ({:.2f} to {:.2f})".format(float(summary["mean"]), *summary["quantiles"].values).replace(
            "-0.00", "0.00"
        )
        assert (
            page.inner_text("#cell") == f"円 and b on 2020-01-06: {band}"
            and page.inner_text("#pair-text") == f"Correlation: {band}"
        )

        page.press("#slider", "ArrowRight")
        assert page.inner_text("#cell").startswith("円 and b on 2020-01-07: ")

        charts = [page.locator(name) for name in ("#pair", "#first-chart", "#second-chart")]
        before = [chart.evaluate("chart => chart.toDataURL()") for chart in charts]
        charts[1].hover(position={"x": 200, "y": 50})
        assert all(
            chart.evaluate("chart => chart.toDataURL()") != old for chart, old in zip(charts, before, strict=True)
        )
        expected = float(fit.summary("volatility", time=page.inner_text("#date"))["mean"].sel(row="円"))
        assert page.inner_text("#first-text").startswith(f"Volatility of 円: {expected:.3g} (")
        assert page.inner_text("h2 >> nth=0") == "What changed"
        page.click("#changes button >> nth=0")
        assert page.inner_text("#date") in page.inner_text("#changes tr >> nth=1")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.querySelectorAll('.scroll')].every(it => it.scrollWidth <= it.clientWidth)")
    assert not errors
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


@pytest.mark.slow
def test_a_grids_report_has_maps_and_no_portfolio(tmp_path):
    grid = {"time": range(100), "lat": [0, 10, 20], "lon": [5, 15]}
    page = report(xr.DataArray(returns(100, 6).to_numpy().reshape(100, 3, 2), grid), tmp_path)[1].read_text("utf-8")
    assert 'alt="Modes"' in page and "second half of the dates" in page and "No lasting change" in page
    assert "portfolio" not in page and "diversif" not in page
