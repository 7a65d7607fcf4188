"""Mapped files and datasets, of which only a sample is in memory at a time."""

import re
import tracemalloc

import keras
import numpy as np
import pytest

from keras_tsad import models
from keras_tsad._fitting.crops import Cutter
from keras_tsad._series import runs, stretches
from keras_tsad._series.rows import gather_rows
from tests.support import assert_same, faulty, fit_plain, shifted, small, waves

ROWS, STRETCH = 120_000, 600


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(stretches, "_SAMPLE_CELLS", 1 << 15)
    monkeypatch.setattr(runs, "_BLOCK_CELLS", 1 << 13)


def mapped(values, folder):
    np.save(folder / "rows.npy", values)
    return np.load(folder / "rows.npy", mmap_mode="r")


class Stretches(keras.utils.PyDataset):
    def __init__(self, values):
        super().__init__()
        self.parts = values.reshape(-1, STRETCH, values.shape[1])

    def __len__(self):
        return len(self.parts)

    def __getitem__(self, number):
        return self.parts[number]


def given_as(form, values, folder):
    windows = values.reshape(-1, 60, values.shape[1])
    if form == "tf.data":
        import tensorflow as tf

        return tf.data.Dataset.from_tensor_slices(windows).batch(10)
    if form == "DataLoader":
        import torch

        data = torch.utils.data.TensorDataset(torch.from_numpy(windows))
        return torch.utils.data.DataLoader(data, batch_size=10)
    if form == "PyDataset":
        return Stretches(values)
    return mapped(windows if form == "mapped windows" else values, folder)


FORMS = [
    "mapped",
    "mapped windows",
    "PyDataset",
    "DataLoader",
    pytest.param("tf.data", marks=pytest.mark.on_tensorflow),
]


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_learns_the_scale_of_all_the_rows(form, tmp_path):
    values = waves(ROWS).to_numpy(copy=True)
    values[90_000:, 0] *= 3
    model = small("TCN")
    history = model.fit(given_as(form, values, tmp_path), epochs=3, verbose=0).history
    assert history["loss"][-1] < history["loss"][0] and len(history["val_loss"]) == 3
    assert_same(model.fitted().spreads, np.ptp(values, axis=0), 0.05)
    assert model.detect(values[-3000:]).flags.mean() < 0.01
    assert model.detect(faulty()[0].to_numpy()).flags[150:160].all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("steps", "epochs"), [("all", 1), (2, 15)])
def test_training_meets_all_rows_but_the_held_out(form, steps, epochs, tmp_path, monkeypatch):
    numbers, met, cut = np.arange(ROWS, dtype=float), [], Cutter.for_training

    def recording(self, *arguments):
        met.append(self.rows.values[~self.rows.held_out, 0])
        return cut(self, *arguments)

    monkeypatch.setattr(Cutter, "for_training", recording)
    model = small("TCN", steps_per_epoch=steps, batch_size=64, filters=2)
    values = np.column_stack([numbers, np.sin(numbers), np.cos(numbers)])
    model.fit(given_as(form, values, tmp_path), epochs=epochs, verbose=0)
    assert max(map(len, met)) < ROWS / 5
    seen = np.unique(np.concatenate(met))
    assert (seen == np.arange(len(seen))).all() and len(seen) == pytest.approx(0.8 * ROWS, rel=0.01)


def test_memory_does_not_follow_the_rows_and_scores_are_those_of_an_array(tmp_path):
    values = np.tile(waves(ROWS).to_numpy(), 4)
    rows, model = mapped(values, tmp_path), models.Mahalanobis(smoothing=4)

    def peak_of(part):
        tracemalloc.start()
        try:
            model.fit(part, verbose=0)
            return model.score(part), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    model.fit(rows[:2000], verbose=0)
    (_, of_a_quarter), (scores, of_all) = peak_of(rows[: ROWS // 4]), peak_of(rows)
    assert of_all - of_a_quarter < values.nbytes / 10
    assert_same(scores[-500:], model.score(values[-1000:])[-500:])


def test_rows_of_weight_0_stay_out_of_every_sample(tmp_path):
    weights = np.arange(ROWS) % 10_000 > 2000
    rows = gather_rows(mapped(np.tile(weights * 1.0, (3, 1)).T, tmp_path), weights=weights)
    assert all(own.values.all() for own in (rows, *rows.samples(0, 10)))


def test_changes_to_a_copy_on_write_map_are_kept(baseline, tmp_path):
    mapped(waves(5000), tmp_path)
    rows = np.load(tmp_path / "rows.npy", mmap_mode="c")
    rows[4000:] = 7
    baseline.score(rows)
    assert (rows[4000:] == 7).all()


@pytest.mark.parametrize("form", FORMS[3:])
def test_predict_takes_a_dataset_of_windows(form, baseline, tmp_path):
    values = waves(1500).to_numpy(copy=True)
    dataset = given_as(form, values, tmp_path)
    expected = baseline.predict(values.reshape(-1, 60, 3), verbose=0)
    assert_same(baseline.predict(dataset, verbose=0), expected)
    assert_same(baseline.predict(dataset, verbose=0, steps=2), expected[:20])
    with pytest.raises(ValueError, match="not a dataset"):
        baseline.score(dataset)


def test_what_a_dataset_cannot_mean_is_refused():
    from torch import from_numpy, ones
    from torch.utils.data import DataLoader, TensorDataset

    rows = from_numpy(waves().to_numpy(copy=True))
    with pytest.raises(ValueError, match="in their order"):
        models.TCN().fit(DataLoader(TensorDataset(rows), 32, shuffle=True))
    with pytest.raises(ValueError, match="labels or weights"):
        models.TCN().fit(DataLoader(TensorDataset(rows, ones(600)), 300))
    with pytest.raises(ValueError, match="no weights"):
        models.TCN().fit(DataLoader(TensorDataset(rows), 300), sample_weight=np.ones(600))


@pytest.mark.on_tensorflow
def test_a_generator_without_end_is_read_for_as_many_steps_as_are_asked():
    import tensorflow as tf

    def endless():
        while True:
            yield waves().to_numpy()

    dataset = tf.data.Dataset.from_generator(endless, output_signature=tf.TensorSpec((600, 3)))
    (model := models.Mahalanobis()).fit(dataset, steps_per_epoch=3, verbose=0)
    assert model.detect(faulty()[0].to_numpy()).flags[150:160].all()


def with_rare_level(offset, stretches_of_it, folder):
    """It lies only in blocks that the even sample leaves out."""
    values = waves(ROWS).to_numpy(copy=True)
    numbers = mapped(np.tile(np.arange(ROWS)[:, None], 3), folder)
    sample = gather_rows(numbers, None, 0.2).values[:, 0]
    starts = [n for n in range(3000, ROWS, 6000) if not np.isin([n, n + STRETCH], sample).any()]
    for start in starts[:stretches_of_it]:
        values[start : start + STRETCH, 0] += offset
    (folder := folder / "rare").mkdir()
    return values, mapped(values, folder)


@pytest.mark.filterwarnings("ignore:The training rows seem")
@pytest.mark.parametrize("name", ["Mahalanobis", "AutoDetector"])
def test_a_state_outside_the_even_sample_is_learned(name, tmp_path):
    values, rows = with_rare_level(1.2, 2, tmp_path)
    fitted = fit_plain(name, rows).fitted()
    assert fitted.limits.high[0, 0] == pytest.approx(values[:, 0].max(), abs=0.1)


def test_gross_faults_in_a_large_file_hide_no_later_one(tmp_path):
    values, rows = with_rare_level(30, 8, tmp_path)
    with pytest.warns(UserWarning, match="incident") as said:
        model = fit_plain("Mahalanobis", rows)
    named = re.findall(r"row (\d+) to", str(said[0].message))
    assert named and (values[list(map(int, named)), 0] > 20).all()
    assert model.detect(faulty()[0].to_numpy()).flags[150:160].all()
    assert model.detect(shifted(waves(), "a", 150, 200, 30).to_numpy()).flags[150:200].all()


@pytest.mark.parametrize("form", FORMS[:4])
def test_a_sample_knows_the_numbers_of_its_rows(form, tmp_path):
    rows = gather_rows(given_as(form, np.tile(np.arange(ROWS)[:, None], 3), tmp_path))
    assert rows.archive and (rows.numbers == rows.values[:, 0]).all()


def test_a_large_dataset_whose_columns_change_is_refused():
    dataset = Stretches(waves(ROWS).to_numpy())
    dataset.parts = [*dataset.parts[:-1], dataset.parts[-1][:, :2]]
    with pytest.raises(ValueError, match="`x` has 2 columns"):
        models.Mahalanobis().fit(dataset)
