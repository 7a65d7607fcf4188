"""The HTML page, in headless Chromium."""

import dataclasses
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright

import keras_tsad as tsad
from keras_tsad._alarms.rules import AlarmState, raise_alarms
from keras_tsad._alarms.sensor_limits import SensorLimits
from keras_tsad._alarms.signals import Signals
from keras_tsad._report.page import chosen_rows
from keras_tsad._series.runs import as_run
from keras_tsad.cli import main
from keras_tsad.layers._mode import FORECASTS
from keras_tsad.report import Report

HOSTILE = "</script><img src=x onerror=alert(1)><b>$style"
RANGES = "[...document.querySelectorAll('.plot')].map(node => node.layout.xaxis.range)"
HIGHEST = "at => Math.max(...document.querySelectorAll('.plot')[at].data.at(-1).y)"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report's page, which must raise no error and ask for nothing but itself."""
    page, trouble, path = browser.new_page(timezone_id="Asia/Tokyo"), [], tmp_path / "page.html"
    page.on("console", lambda line: line.type == "error" and trouble.append(line.text))
    page.on("pageerror", trouble.append)
    page.on("dialog", trouble.append)
    page.on("request", lambda sent: sent.url != path.as_uri() and trouble.append(sent.url))

    def open_page(report=None):
        if report is not None:
            report.to_html(path, title=HOSTILE)
        page.goto(path.as_uri())
        return page

    yield open_page
    page.close()
    assert not trouble


@pytest.fixture(scope="module")
def rows():
    index = pd.date_range("2025-03-01", periods=1600, freq="min", tz="Europe/Paris")
    values = np.random.default_rng(0).normal(size=(1600, 3))
    rows = pd.DataFrame(values, index, ["flow", HOSTILE, "Température"])
    rows.iloc[1100:1120, 0] += 8
    rows.iloc[1400:1420, 1] -= 30
    return rows


@pytest.fixture(scope="module")
def model(rows):
    model = tsad.models.AutoDetector(network=False, seed=0)
    model.fit(rows[:1000], verbose=0)
    return model


@pytest.fixture(scope="module")
def report(model, rows):
    return model.detect(rows[1000:])


def test_an_event_leads_with_what_happened_and_its_number_is_on_the_chart(opened, report):
    page = opened(report)
    number, what, lasting, when, *_, score = page.locator(".event").nth(1).inner_text().splitlines()
    assert (number, what[:10], score[:5]) == ("2", "flow high:", "Score")
    assert lasting.startswith("For 2") and when.startswith("Sat 1 Mar 2025 18:20 to 18:")
    assert "600 rows, one every 1 min" in page.inner_text("#overview")
    box = page.locator(".annotation", has_text="2").bounding_box()
    page.mouse.click(box["x"] + 5, box["y"] + 5)
    assert page.inner_text("#showing") == "Event 2"


def test_utc_is_shown_on_the_readers_clock(opened, model, rows):
    page = opened(tsad.scan(rows.tz_convert("UTC"), verbose=0))
    assert page.evaluate(RANGES)[0][0] == "2025-03-01T08:00:00.000"
    assert "07:20" in page.locator(".event").first.inner_text()
    assert not page.locator(".dismissal").count()
    page.click("#zone")
    assert page.evaluate(RANGES)[0][0] == "2025-02-28T23:00:00.000"
    assert "22:20" in page.locator(".event").first.inner_text()


@pytest.mark.parametrize(("width", "height"), [(1600, 1200), (390, 844)])
def test_the_charts_fill_the_window(opened, report, width, height):
    page = opened(report)
    page.set_viewport_size({"width": width, "height": height})
    page.wait_for_timeout(500)
    last = page.locator(".plot .main-svg").last.bounding_box()
    assert width - 30 < last["x"] + last["width"] <= width
    assert last["y"] + last["height"] > height - 60
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_every_score_above_the_drawn_limit_is_an_event_or_explained(opened, report):
    signals = Signals.blank(600, 3, FORECASTS)
    signals.scores[:] = signals.contributions[:, 0] = np.linspace(0.2, 2.5, 600)
    signals.scores[500], signals.missing[500] = 9, True
    found = report._found
    restless = found.policy.limits._replace(stationary=np.zeros(3, bool))
    policy = dataclasses.replace(found.policy, limits=restless)
    _, alarms = raise_alarms(AlarmState(), signals, found.labels, policy)
    page = opened(Report(dataclasses.replace(found, signals=signals, **alarms._asdict())))
    limit, score, held = page.evaluate(
        "[...document.querySelectorAll('.plot')].at(-1).data.map(trace => trace.y)"
    )
    assert not alarms.events and limit[0] == pytest.approx(report.threshold)
    assert limit[-1] > score[-1] > 2
    assert held == [pytest.approx(9)] and "not counted" in page.inner_text(".score")


def test_the_offered_command_dismisses_its_event(opened, model, rows, tmp_path, capsys):
    model.save(saved := str(tmp_path / "my model.keras"))
    rows[1000:].tz_localize(None).to_csv(path := str(tmp_path / "it's.csv"))
    detect = ["detect", saved, path, "--timezone", "Europe/Paris"]
    assert main([*detect, "--html", str(tmp_path / "page.html")]) == 0
    assert "2 event(s)" in capsys.readouterr().out
    page = opened()
    page.locator(".event").first.click()
    assert main(shlex.split(page.locator(".dismissal code").first.inner_text())[1:]) == 0
    assert main(detect) == 0
    assert "1 event(s)" in capsys.readouterr().out


def test_in_python_it_offers_the_call(opened, model, rows, report):
    call = opened(report).locator(".dismissal code").first.text_content()
    try:
        eval(call, {"model": model, "x": rows[1000:]})
        assert len(model.detect(rows[1000:]).events) == 1
    finally:
        model.dismissed = ()


def test_a_click_zooms_to_the_event_and_shows_its_sensors(opened, report):
    page = opened(report)
    assert page.evaluate(RANGES)[0] == ["2025-03-01T16:40:00.000", "2025-03-02T02:39:00.000"]
    assert page.title() == page.inner_text("h1") == HOSTILE
    first = page.locator("#events button").first
    assert f"{HOSTILE} low" in first.inner_text()
    first.click()
    assert page.locator("h3").all_inner_texts() == [HOSTILE, "Anomaly score"]
    (start, stop), other = page.evaluate(RANGES)
    assert other == [start, stop]
    assert (
        "2025-03-01T22" < start < "2025-03-01T23:20" < "2025-03-01T23:39" < stop < "2025-03-02T01"
    )
    assert not page.locator("img, b").count()


def test_the_band_is_drawn_around_each_sensor(opened, report):
    traces = "document.querySelectorAll('.plot')[0].data.map(x => [x.name, x.fill, x.y.at(-1)])"
    page = opened(report)
    page.set_viewport_size({"width": 2000, "height": 800})  # So that each row is drawn.
    page.click("#whole")
    lower, upper, *_ = page.evaluate(traces)
    name = page.locator("h3").all_inner_texts()[0]
    assert lower == ["lower", None, pytest.approx(report.lower[name].iloc[-1], abs=1e-3)]
    assert upper == ["upper", "tonexty", pytest.approx(report.upper[name].iloc[-1], abs=1e-3)]


def test_dragging_one_chart_zooms_all(opened, report):
    page = opened(report)
    before, box = page.evaluate(RANGES), page.locator(".plot").nth(1).bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 50, steps=3)
    page.mouse.up()
    page.wait_for_timeout(300)
    after = page.evaluate(RANGES)
    assert all(one == after[0] for one in after)
    assert before[0][0] < after[0][0] < after[0][1] < before[0][1]
    page.click("#whole")
    assert page.evaluate(RANGES) == before


def test_a_million_rows_stay_small_and_keep_a_one_row_spike(opened, report, tmp_path):
    values = np.random.default_rng(0).standard_normal((1_000_000, 6), np.float32)
    values[654_321, 5], values[1000:9000, 0] = 50, np.nan
    signals = Signals.blank(*values.shape, FORECASTS)
    signals.scores[::997] = signals.contributions[::997, 0] = 100
    found = report._found
    policy = dataclasses.replace(found.policy, limits=SensorLimits.from_table(np.zeros((11, 6))))
    _, alarms = raise_alarms(AlarmState(), signals, range(len(values)), policy)
    changes = {"signals": signals, **alarms._asdict(), "ranges": np.zeros((2, 6))}
    page = opened(Report(dataclasses.replace(found, run=as_run(values, "x"), **changes)))
    assert (tmp_path / "page.html").stat().st_size < 15e6
    assert f"500 highest of {len(alarms.events):,}" in page.inner_text("#notes")
    page.select_option("#add", "5")
    assert page.evaluate(HIGHEST, 4) == pytest.approx(50)


@given(st.integers(20, 400), st.integers(0, 2999), st.sampled_from([-9, 9]))
def test_thinning_keeps_any_spike_and_its_budget(most, row, height):
    values = np.sin(np.arange(3000.0))
    values[row] = height
    rows = chosen_rows(values, [(10, 900), (2000, 2100)], most, 50)
    assert row in rows and len(rows) <= most + 4
