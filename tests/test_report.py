import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from keras_tsad import models
from tests.support import faulty, waves


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_events_and_frame(baseline):
    series, _ = faulty()
    report = baseline.detect(series)
    (event,) = report.events.itertuples()
    assert (event.start, event.end) == (series.index[150], series.index[159])
    assert (event.peak, event.peak_score) == (report.scores.idxmax(), report.scores.max())
    assert list(report.to_frame()) == ["score", "flag"]
    assert report.to_frame(contributions=True).shape == (300, 5)
    assert "1 event(s)" in repr(report) and "b " in repr(report)


def test_a_quiet_report_has_the_same_columns_and_can_be_drawn(baseline):
    report = baseline.detect(waves(50, seed=1).to_numpy())
    assert list(report.events) == [
        "start",
        "end",
        "peak",
        "peak_score",
        "sensors",
        "severity",
        "duration",
        "id",
    ]
    assert "0 event(s)" in report._repr_html_()
    assert len(report.plot().axes) == 6


def test_names_stay_text(tmp_path):
    names = {"a": "$\\broken{$", "b": "<script>alert(1)</script>"}
    model = models.Mahalanobis()
    model.fit(waves().rename(columns=names), verbose=0)
    series, labels = faulty()
    report = model.detect(series.rename(columns=names).tz_localize("Europe/Paris"))
    assert "&lt;script&gt;" in report._repr_html_() and "<script>" not in report._repr_html_()
    figure = report.plot(labels, path=tmp_path / "report.png")
    assert figure.axes[0].get_ylabel() == names["a"]
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


def test_a_one_row_spike_survives_in_a_long_wide_plot():
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(100_000, 40)))
    model = models.Mahalanobis(smoothing=1, false_alarm_rate=1e-7)
    model.fit(series[:5000], verbose=0)
    series.iloc[54_321, 33] = 80
    report = model.detect(series)
    axes = {one.get_ylabel(): one for one in report.plot().axes}
    assert axes["33"].lines[0].get_ydata().max() == 80
    assert np.nanmax(axes["score"].lines[0].get_ydata()) == report.scores.max()
    assert len(axes["33"].lines[0].get_ydata()) < 2000


def test_plot_arguments_are_checked(baseline):
    report = baseline.detect(waves())
    with pytest.raises(ValueError, match="`labels` has 2 rows"):
        report.plot([0, 1])
    with pytest.raises(ValueError, match="one of 'a', 'b', 'c'"):
        report.plot(sensors=["z"])
