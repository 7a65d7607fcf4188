"""`dismiss`, `accept`, `muted` and `min_change`: on every detector, in files and in streams."""

import copy

import keras
import numpy as np
import pytest

from keras_tsad import models, scan
from keras_tsad.errors import NotFittedError
from keras_tsad.layers import GaussianScorer, NearestNormal
from keras_tsad.layers._gaussian_scorer import marginal_errors
from tests.scenarios import pump
from tests.support import DETECTORS, ROOT, assert_same, fit_plain, numpy, waves

SEED = 0


@pytest.fixture(scope="module")
def trained():
    train, test = pump(np.random.default_rng(SEED))
    return fit_plain("AutoDetector", train), train, test


def unsteered(model):
    model.dismissed, model.accepted, model.muted, model.min_change = [], [], [], None


@pytest.fixture
def model(trained):
    yield trained[0]
    unsteered(trained[0])


@pytest.fixture
def rows(trained):
    return trained[2][:900].copy()


@pytest.fixture
def any_model(fitted, request):
    yield fitted(request.param)
    unsteered(fitted(request.param))


def later_waves(count=1500):
    return waves(count, seed=SEED + 1, start="2025-02-01")


def summary_of(model):
    lines = []
    model.summary(print_fn=lambda text, **_: lines.append(text))
    return "\n".join(lines)


@pytest.mark.parametrize("any_model", DETECTORS, indirect=True)
def test_every_detector_dismisses(any_model):
    rows = later_waves()
    for start, count, change in [(300, 10, 30), (507, 14, 36), (713, 6, 30), (900, 10, 120)]:
        rows.iloc[start : start + count, 1] += change
    rows.iloc[1100:1110, 1] -= 30
    rows.iloc[1300:1310, 0] += 6
    before = any_model.detect(rows)
    any_model.dismiss(rows, rows.index[300], rows.index[309])
    after = any_model.detect(rows)
    assert after.scores.equals(before.scores)
    for start in (300, 507, 713):
        assert before.flags[start : start + 80].any() and not after.flags[start : start + 80].any()
    for start in (900, 1100, 1300):
        assert after.flags[start + 2 : start + 10].all()
    any_model.dismissed = any_model.dismissed[:-1]
    assert any_model.detect(rows).flags.equals(before.flags)


@pytest.mark.parametrize("any_model", DETECTORS, indirect=True)
def test_every_detector_accepts_a_level_and_stays_as_sharp(any_model):
    rows = later_waves(900)
    rows.iloc[700:720, 1] += 5
    before, shifted = any_model.detect(rows), rows + np.array([0, 30, 0])
    any_model.accept(shifted[:310], sensors=["b"])
    # Within 3% of its range: some of these small detectors score a lesser shift as none.
    assert any_model.accepted[0].offsets == pytest.approx([30], abs=0.3)
    after = any_model.detect(shifted)
    assert after.flags[700:720].sum() >= before.flags[700:720].sum() - 1 > 0
    assert after.flags[310:700].mean() < 0.02 and any_model.detect(rows).flags[400:].mean() > 0.9
    any_model.accepted = []
    assert any_model.detect(rows).scores.equals(before.scores)


@pytest.mark.parametrize("any_model", sorted(set(DETECTORS) - {"AutoDetector"}), indirect=True)
def test_what_a_detector_cannot_do_is_refused_with_the_reason(any_model):
    with pytest.raises(ValueError, match="cannot mute.*all the others.*without that column"):
        any_model.muted = ["a"]
    with pytest.raises(ValueError, match="expects no values.*AutoDetector"):
        any_model.min_change = 1
    assert (any_model.muted, any_model.min_change) == ([], None)


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.parametrize(("sensor", "reading"), [(2, 5.0), (1, np.nan)])
def test_a_dismissed_rest_is_silent_and_a_longer_one_is_not(model, rows, sensor, reading):
    for start, count in ((100, 30), (300, 40), (500, 300)):
        rows.iloc[start : start + count, sensor] = reading
    model.dismiss(rows, rows.index[100], rows.index[129])
    flags = model.detect(rows).flags
    assert not flags[:500].any() and flags[600:800].all()


def test_a_dismissed_event_is_silent_beside_an_open_one(model, rows):
    rows.iloc[[*range(100, 112), *range(600, 612)], 0] += 15
    rows.iloc[400:, 1] += 8
    model.dismiss(rows, rows.index[600], rows.index[611])
    assert model.dismissed[0].sensors == ("flow",)
    assert [own[0] for own in model.detect(rows).events["sensors"]] == ["temperature"]


@pytest.mark.parametrize("form", ["text", "date", "zoned", "array", "only the stretch", "event"])
def test_the_stretch_may_be_given_in_any_form(model, rows, form):
    rows.iloc[[*range(100, 112), *range(600, 612)], 0] += 15
    start, end = rows.index[[100, 111]]
    event = model.detect(rows).events.iloc[0]
    x, start, end = {
        "text": (rows, str(start), str(end)),
        "date": (rows, str(start.date()), str(start.date())),
        "zoned": (rows, start.tz_localize("UTC"), end.tz_localize("UTC")),
        "array": (rows.to_numpy(), 100, 111),
        "only the stretch": (rows[100:112], start, end),
        "event": (rows, event["start"], event["end"]),
    }[form]
    model.dismiss(x, start, end)
    model.dismiss(x, start, end)
    later = rows.to_numpy() if form == "array" else rows
    assert len(model.dismissed) == 1 and not model.detect(later).flags[500:].any()


def test_a_new_model_takes_the_dismissals_of_the_old(model, trained, rows):
    rows.iloc[[*range(100, 112), *range(600, 612)], 0] += 15
    model.dismiss(rows, rows.index[100], rows.index[111])
    new = fit_plain("AutoDetector", trained[2][900:])
    new.dismissed = model.dismissed
    assert not new.detect(rows).flags[590:650].any()
    with pytest.raises(ValueError, match="of a model with the columns 'flow'"):
        fit_plain("Mahalanobis", waves()).dismissed = model.dismissed


def test_the_old_level_was_normal_until_the_new_one_was_accepted(model, rows):
    rows.iloc[200:700, 1] += 8
    model.accept(rows[250:400])
    assert model.accepted[0].sensors == ("temperature",)
    report = model.detect(rows)
    assert not report.flags[:200].any() and not report.flags[220:700].any()
    assert report.flags[700:].all()
    assert np.abs(rows - report.expected)["temperature"][300:700].median() < 0.3


def test_a_second_level_replaces_the_first_and_a_fit_forgets_both(rows, trained):
    model = fit_plain("Mahalanobis", trained[1])
    for change in (8, -20):
        model.accept(rows + np.array([0, change, 0]), "temperature")
    assert [one.offsets[0] for one in model.accepted] == pytest.approx([8, -20], abs=0.2)
    model.fit(trained[1], verbose=0)
    assert model.accepted == () and not model.detect(rows).flags.any()


def test_accepting_more_than_a_level_warns(model, rows):
    rows["pressure"] += np.random.default_rng(0).normal(0, 2, len(rows))
    with pytest.warns(UserWarning, match="Even at the new level, 'pressure'"):
        model.accept(rows, ["pressure"])


@pytest.mark.parametrize("form", ["huge", "infinite", "text", "NaN", "absent", "frozen"])
def test_scores_do_not_depend_on_what_a_muted_sensor_reads(model, rows, form):
    rows.iloc[500:530, 2] += 1
    model.muted = ["flow"]
    wanted = model.detect(rows)
    value = {"huge": 1e300, "infinite": np.inf, "text": "ERR", "frozen": 3.0}.get(form, np.nan)
    rows = rows.drop(columns="flow") if form == "absent" else rows.assign(flow=value)
    report = model.detect(rows)
    assert report.scores.equals(wanted.scores) and report.flags.equals(wanted.flags)
    assert report.events["sensors"].tolist() == [["pressure", "temperature"]]
    assert not report.contributions["flow"].any() and report.expected["flow"].isna().all()
    assert report.plot().axes


@pytest.mark.filterwarnings("ignore:This model learned from time stamps")
def test_a_muted_sensor_may_be_absent_from_any_form_of_row(model, rows):
    model.muted, rest = ["temperature"], rows[:3].drop(columns="temperature")
    wanted = model.score(rows[:3].to_numpy())
    assert_same(model.score(rest.to_numpy()), wanted)
    for forms in (rest.to_numpy(), rest.to_dict("records"), [rest.to_dict("list")]):
        stream = model.stream()
        assert_same(np.concatenate([stream.update(row).scores for row in forms]), wanted)
    assert len(model.stream().update(rest.iloc[0]).scores) == 1


def test_a_series_is_the_rows_of_the_one_sensor_that_is_left(model, rows):
    model.muted = ["flow", "temperature"]
    assert_same(model.stream().update(rows["pressure"]).scores, model.score(rows))


@pytest.mark.every_backend
def test_a_muted_feature_leaves_the_marginal_distance_and_the_nearest_window_of_the_others():
    rng = np.random.default_rng(0)
    normal, new = (rng.normal(size=(n, 4)) @ np.triu(np.ones((4, 4))) for n in (300, 9))
    new = new.astype(np.float32)
    new[:, [1, 2]] = 50
    gaussian, kept = GaussianScorer(floor=1e-6), normal[:, [0, 3]]
    gaussian.adapt(normal)
    gaps = new[:, [0, 3]] - kept.mean(axis=0)
    wanted = np.sum(gaps @ np.linalg.inv(np.cov(kept.T, bias=True)) * gaps, axis=1)
    found = marginal_errors(gaussian, keras.ops.convert_to_tensor(new), [1, 2])
    assert_same(numpy(found).sum(axis=1), wanted, 1e-3)
    layer = NearestNormal(1, size=64)
    layer.adapt(normal)
    nearest = layer.search(keras.ops.convert_to_tensor(new[None]), np.float32([1, 0, 0, 1]))[1]
    memory = numpy(layer.memory)[:, [0, 3]]
    distances = np.square(new[:, None, [0, 3]] - memory).sum(axis=-1)
    assert_same(distances[range(9), numpy(nearest)[0].astype(int)], distances.min(axis=1), 1e-3)


@pytest.mark.every_backend
@pytest.mark.slow_to_trace
def test_the_graph_itself_keeps_to_what_is_muted_and_accepted():
    model, rows = fit_plain("AutoDetector", waves().to_numpy(), stretch=0.25), later_waves(300)
    rows = rows.to_numpy() * [1, 3, 1]
    before = model.predict(rows[None], verbose=0)
    model.muted = [2]
    model.accept(rows, [1])
    wanted = model.score(rows)[None, model.context - 1 :]
    assert wanted.mean() < 1 < before.mean()
    assert_same(model.predict(rows[None], verbose=0), wanted, 5e-3)
    assert_same(numpy(model(rows[None].astype(np.float32))), wanted, 5e-3)


def test_min_change_in_units_and_in_percent(model, rows):
    rows.iloc[200:230, 0] += 6
    rows.iloc[500:530, 2] += 1.5
    for sizes, flagged in [
        (None, ["flow", "pressure"]),
        (3, ["flow"]),
        ("20%", ["pressure"]),
        ({"flow": 9, "pressure": "50 %"}, []),
    ]:
        model.min_change = sizes
        assert [own[0] for own in model.detect(rows).events["sensors"]] == flagged
    for size, flagged in ((1, True), (3, False)):
        assert scan(rows, verbose=0, min_change={"pressure": size}).flags[505:525].all() == flagged


def test_min_change_silences_no_frozen_sensor(model, rows):
    rows.iloc[300:, 2], model.min_change = 5.0, 100
    assert model.detect(rows).flags[330:].all()


def steer(model, rows):
    rows.iloc[[*range(100, 112), *range(600, 612)], 0] += 15
    rows.iloc[300:, 1] += 8
    rows.iloc[[*range(700, 730), *range(800, 830)], 0] -= np.repeat([4, 9], 30)
    model.dismiss(rows, rows.index[100], rows.index[111])
    model.accept(rows[300:400], ["temperature"])
    model.muted, model.min_change = ["pressure"], {"flow": 6}
    return rows.drop(columns="pressure")


@pytest.mark.parametrize("way", ["model.keras", "model.weights.h5", "copy"])
def test_all_of_it_is_saved_and_shown(model, rows, tmp_path, way):
    rows, path = steer(model, rows), tmp_path / way
    if way == "copy":
        loaded = copy.deepcopy(model)
    elif way == "model.keras":
        model.save(path)
        loaded = keras.saving.load_model(path)
    else:
        model.save_weights(path)
        (loaded := models.AutoDetector(network=False)).load_weights(path)
    for name in ("dismissed", "accepted", "muted", "min_change"):
        assert getattr(loaded, name) == getattr(model, name)
    flags = loaded.detect(rows).flags
    assert flags.equals(model.detect(rows).flags) and flags[400:].idxmax() == rows.index[800]
    shown = ["Dismissed [0]: 'flow' from 2025-01-20 08:20", "Accepted [0]: 'temperature' +"]
    for line in (*shown, "Muted: 'pressure'", "min_change: {'flow': 6.0}"):
        assert line in summary_of(loaded)


def test_a_running_stream_takes_it_up(model, rows):
    stream, later = model.stream(), steer(model, rows)
    adjustments = model.dismissed, model.accepted, model.muted, model.min_change
    unsteered(model)
    assert len(stream.update(rows[:400]).events) == 2 and stream.open_event
    model.dismissed, model.accepted, model.muted, model.min_change = adjustments
    report = stream.update(later[400:])
    assert not report.flags[10:400].any() and report.flags[400:430].all()
    assert report.events["id"].tolist() == [1, 2]


def test_a_steered_file_of_this_format_keeps_its_flags():
    model = keras.saving.load_model(ROOT / "tests/fixtures/format_4/steered.keras")
    rows = later_waves(900).drop(columns="c")
    rows["a"] += 3
    rows.iloc[[*range(300, 310), *range(600, 610)], 1] += np.repeat([30, -30], 10)
    assert model.detect(rows).events["start"].tolist() == [rows.index[600]]


def test_an_older_file_can_be_steered_as_far_as_its_parts_allow():
    model = keras.saving.load_model(ROOT / "tests/fixtures/format_3/AutoDetector.keras")
    rows = later_waves(600).assign(c=lambda x: x["c"] / 100 + np.arange(600) / 50).to_numpy()
    rows = rows + 30 * np.outer(np.isin(np.arange(600) // 10, [20, 40]), [0, 1, 0])
    with pytest.warns(UserWarning, match="time stamps"):
        assert model.detect(rows).flags[400:410].all()
    model.dismiss(rows, 200, 209)
    assert not model.detect(rows).flags[390:450].any()
    with pytest.raises(ValueError, match="has a network that judges each sensor"):
        model.muted = ["a"]


MISTAKES = {
    "model.dismiss(rows, 'soon', rows.index[5])": "`start` must be a label.*'2025-01-20 00:00:00'",
    "model.dismiss(rows, 3, 5)": "`start` must be a label",
    "model.dismiss(rows, '2030-01-01', '2030-01-02')": "no rows from 2030-01-01.*run from 2025",
    "model.dismiss(rows, rows.index[9], rows.index[5])": "no rows from",
    "model.dismiss([rows, rows], 1, 2)": "one series",
    "model.accept(rows, ['speed'])": "`sensors` names 'speed'.*columns are 'flow'",
    "model.accept(rows)": "No sensor keeps up an alarm",
    "model.accept(rows, [])": "`sensors` is empty",
    "model.accept(rows[:3], ['flow'])": "needs 8 at the new level, but `x` has 3",
    "model.accept(rows.assign(flow=np.nan), ['flow'])": "no readings of 'flow'.*`muted`",
    "model.muted = ['speed']": "`muted` names 'speed'",
    "model.muted = list(rows)": "every sensor",
    "model.min_change = -1": "at least 0",
    "model.min_change = {'flow': 'much'}": "a percentage such as",
    "model.min_change = {'speed': 1}": "`min_change` names 'speed'",
    "model.dismissed = ['yesterday']": "takes entries of a detector's `dismissed`",
    "models.AutoDetector(min_change={'speed': 1}).fit(rows)": "`min_change` names 'speed'",
    "fit_plain('Mahalanobis', rows).dismiss(rows, *rows.index[:2])": "row\\(s\\) before `start`",
    "fit_plain('AutoDetector', rows, inputs='flow').muted = ['flow']": "among `inputs`",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_named_and_changes_nothing(model, rows, line):
    before = model.adjustments
    with pytest.raises(ValueError, match=MISTAKES[line]):
        exec(line, {**globals(), "model": model, "rows": rows})
    assert model.adjustments == before


def test_an_unfitted_detector_says_so(rows):
    with pytest.raises(NotFittedError):
        models.AutoDetector().dismiss(rows, *rows.index[:2])
    with pytest.raises(NotFittedError):
        models.AutoDetector().muted = ["flow"]
