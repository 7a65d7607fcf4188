"""What every detector promises, on every back end."""

import itertools

import keras
import numpy as np
import pytest

from keras_tsad import metrics, models
from keras_tsad.errors import NotFittedError
from tests.support import DETECTORS, assert_same, faulty, numpy, small, traced_for, waves

pytestmark = pytest.mark.every_backend


@pytest.fixture(params=DETECTORS)
def name(request):
    return request.param


def test_a_spike_raises_the_score_from_its_row_and_no_earlier(fitted, name):
    model, series = fitted(name), waves(300, seed=1)
    spiked = series.copy()
    spiked.iloc[120, 0] += 8
    calm, alarmed = model.score(series).to_numpy(), model.score(spiked).to_numpy()
    np.testing.assert_array_equal(alarmed[:120], calm[:120])
    assert alarmed[120] > max(3 * calm[120], model.threshold)
    assert_same(alarmed[120 + model.context :], calm[120 + model.context :])
    assert calm[: model.context - 1].any() == (name == "AutoDetector")
    assert (calm[model.context - 1 :] > 0).all()


def test_every_way_of_scoring_agrees(fitted, name):
    model, (series, _) = fitted(name), faulty()
    scores, settled = model.score(series), slice(model.context - 1, None)
    assert scores.index.equals(series.index)
    assert_same(model.score(series, batch_size=32), scores)
    assert_same(model.score(series[100:], history=series[:100]), scores[100:])
    assert_same(model.score([waves(), series.to_numpy()])[1], scores)
    assert_same(model.predict(series), scores)
    windows = np.stack([series[:200], series[100:]])
    outputs = model.predict(windows, verbose=0)
    assert_same(outputs, [scores[:200][settled], scores[100:][settled]])
    if keras.backend.backend() != "jax":  # Uncompiled, it takes JAX many seconds.
        assert_same(numpy(model(windows)), outputs, 1e-3)


def test_it_learns_and_explains(fitted, name):
    model, (series, labels) = fitted(name), faulty()
    losses = model.history.history["val_loss"]
    # AutoDetector's linear part leaves only noise here.
    if model.trainable_weights and name != "AutoDetector":
        assert model.history.history["loss"][-1] < 0.8 * model.history.history["loss"][0]
    assert len(losses) == 3
    report = model.detect(series)
    normal = report.scores[model.context : 150]
    assert normal.std() > 0.02 * normal.mean()
    assert metrics.auc_roc(labels, report.scores) > 0.95
    assert report.flags[150:160].all()
    assert report.flags[:150].mean() < 0.03
    assert report.events.sort_values("peak_score")["sensors"].iloc[-1].index("b") < 2
    assert report.contributions.iloc[150].idxmax() == "b"
    assert (report.contributions >= 0).all(axis=None)
    assert_same(report.contributions.sum(axis=1), report.scores)
    assert next(iter(model.evaluate(series, labels))) == "vus_pr"
    assert np.isfinite(model.evaluate(waves(seed=2), verbose=0, return_dict=True)["loss"])


def test_hindsight_fits_the_event_to_the_fault_and_scores_the_first_rows(fitted, name):
    model, (series, labels) = fitted(name), faulty()
    report = model.detect(series, hindsight=True)
    assert (report.scores > 0).all() and "hindsight" in repr(report)
    assert_same(report.contributions.sum(axis=1), report.scores)
    assert_same(model.score(series, hindsight=True, batch_size=32), report.scores)
    assert report.flags[150:160].all() and not report.flags[:140].any()
    assert not report.flags[160 + min(model.window + 6, 20) :].any()
    assert metrics.auc_pr(labels, report.scores) > 0.6


def test_a_gap_in_time_is_listed_and_raises_no_alarm(fitted, name):
    series = waves(700, seed=3, start="2025-02-01")
    report = fitted(name).detect(series.drop(series.index[[200, *range(400, 430)]]))
    assert report.gaps.astype(object).to_numpy().tolist() == [
        list(series.index[[a, b]]) for a, b in [(199, 201), (399, 430)]
    ]
    assert not report.flags.iloc[195:230].any() and not report.flags.iloc[395:450].any()
    assert report.warm_up.sum() == 2 * (fitted(name).context - 1)
    assert "warm-up" in repr(report) and "2 gap(s)" in repr(report)


def test_wild_values_give_finite_scores(fitted, name):
    series = waves(100, seed=1)
    series.iloc[50] = [1e300, -1e38, 1e-300]
    scores = fitted(name).score(series)
    assert np.isfinite(scores).all()
    assert scores.iloc[50] > fitted(name).threshold


def test_a_stream_equals_the_whole_series(fitted, name):
    model, (series, _) = fitted(name), faulty()
    stream, borders = model.stream(), [0, 1, 2, 30, 31, 155, 156, 180, 300]
    reports = [stream.update(series[a:b]) for a, b in itertools.pairwise(borders)]
    assert_same(np.concatenate([report.scores for report in reports]), model.score(series))


class Interrupt(keras.callbacks.Callback):
    def on_epoch_begin(self, epoch, logs=None):
        if epoch == 2:
            raise KeyboardInterrupt


@pytest.mark.parametrize("name", traced_for(["AutoDetector", "USAD"], DETECTORS))
def test_seeds_callbacks_checkpoints_and_interruptions(fitted, name, tmp_path):
    """One story, because every new model costs seconds of tracing."""
    series, _ = faulty()
    whole, weights = str(tmp_path / "{epoch}.keras"), str(tmp_path / "{epoch}.weights.h5")
    checkpoints = [
        keras.callbacks.ModelCheckpoint(whole),
        keras.callbacks.ModelCheckpoint(weights, save_weights_only=True),
    ]

    def backup():
        return keras.callbacks.BackupAndRestore(str(tmp_path / "backup"))

    model = small(name)
    with pytest.raises(KeyboardInterrupt):
        model.fit(waves(), epochs=3, verbose=0, callbacks=[*checkpoints, backup(), Interrupt()])
    expected = model.detect(series)

    from_weights = small(name, seed=9)
    from_weights.load_weights(weights.format(epoch=2))
    for restored in (keras.saving.load_model(whole.format(epoch=2)), from_weights):
        assert restored.columns == ["a", "b", "c"]
        assert restored.threshold == expected.threshold
        assert_same(restored.detect(series).scores, expected.scores)

    model.load_weights(weights.format(epoch=1))
    assert model.fit(waves(), epochs=3, verbose=0, callbacks=[backup()]).epoch == [2]
    assert_same(model.score(series), fitted(name).score(series), 1e-3)

    stop = keras.callbacks.EarlyStopping(min_delta=1e6, patience=1, restore_best_weights=True)
    assert len(model.fit(waves(), epochs=9, verbose=0, callbacks=[stop]).epoch) == 2
    assert model.detect(series).flags[150:160].all()


def test_before_fit(name):
    model = getattr(models, name)()
    assert model.threshold is None
    for use in (model.score, model.detect, model.predict, model.calibrate, model.evaluate):
        with pytest.raises(NotFittedError, match="Call `fit`"):
            use(waves())
    assert type(model).from_config(model.get_config()).get_config() == model.get_config()


def test_summary(fitted, name):
    lines = []
    fitted(name).summary(expand_nested=True, print_fn=lambda text, **_: lines.append(text))
    assert "scaler" in "".join(lines)
