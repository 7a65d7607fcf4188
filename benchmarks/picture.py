"""Take the README's picture: the page of `scan` on New York's taxi rides, from NAB."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
from playwright.sync_api import sync_playwright

import keras_tsad as tsad

if __name__ == "__main__":
    data = tsad.datasets.load_nab("realKnownCause/nyc_taxi")
    rides = pd.concat([data.train, data.test]).set_axis(["passengers"], axis=1)
    report = tsad.scan(rides)
    print(report)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        report.to_html(path := Path(folder, "taxi.html"), title="Taxi passengers in New York")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 560})
        page.goto(path.as_uri())
        page.wait_for_selector("#charts svg")
        page.screenshot(path=Path(__file__).parent.parent / "docs/page.png")
