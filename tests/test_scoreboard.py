import numpy as np
import pandas as pd
import pytest

from keras_tsad import metrics, models
from keras_tsad._scoreboard import Trial, maker_of
from keras_tsad.cli import main
from tests.support import faulty, waves

DETECTOR = "Mahalanobis(smoothing=4)"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    series, labels = faulty()
    table = pd.concat([waves().assign(Label=0), series.assign(Label=labels)])
    for name, content in {"a/=one": table, "b/calm": table.assign(Label=0)}.items():
        (tmp_path / "data" / name).parent.mkdir(parents=True)
        content.to_csv(f"data/{name}_tr_600.csv", index_label="time")

    def run(*more):
        status = main(["benchmark", "data", "-q", "-o", "out.csv", "--detectors", DETECTOR, *more])
        found = pd.read_csv("out.csv").set_index(["group", "detector"])
        return status, capsys.readouterr(), found

    return run


def test_its_figures_are_those_of_a_plain_fit(run):
    status, printed, found = run()
    model, (series, labels) = models.Mahalanobis(smoothing=4), faulty()
    model.fit(waves(), verbose=0)
    report, row = model.detect(series, waves()), found.loc["data/a", DETECTOR]
    assert row["vus_pr"] == pytest.approx(metrics.vus_pr(labels, report.scores), 1e-3)
    assert row["normal_rows"] == pytest.approx(report.flags[labels == 0].mean(), 1e-3)
    assert (status, row["fault_rows"], row["file"]) == (0, 1, "'=one_tr_600.csv")
    assert found.loc[("data/a", "random"), "auc_pr"] < 0.2
    calm = found.loc["data/b", DETECTOR]
    assert np.isnan(calm["vus_pr"]) and calm["false_alarms"] > 0
    assert "mean of groups" in printed.out


def test_a_second_run_and_another_rule_need_no_fit(run, monkeypatch):
    first = run()[2]
    monkeypatch.setattr(Trial, "run", lambda self: 1 / 0)
    assert run()[2].equals(first)
    assert run("--rule", "min_duration=5")[2].loc[("data/a", DETECTOR), "fault_rows"] == 0.6
    assert "ZeroDivisionError" in run("--refit")[1].out


def test_failures_are_listed_and_fail_alone(run, tmp_path):
    (tmp_path / "data/a/broken_tr_5.csv").write_text("x\n1\n")
    status, printed, found = run()
    assert status == 1 and "FAILED" in printed.out and "no `Label` column" in printed.out
    assert found["vus_pr"].count() == 2
    assert "Cannot make the detector 'Nope'" in run("Nope")[1].err


def test_a_detector_may_be_written_with_others_inside_it():
    model = maker_of("AutoDetector(network=[THOC(units=8), usad()], stretch=2)")(seed=5)
    assert [type(own).__name__ for own in model.networks] == ["THOC", "USAD"]
    assert [own.get_config()["seed"] for own in (model, *model.networks)] == [5, 5, 6]
    assert model.networks[0].units == 8
