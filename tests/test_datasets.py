import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest

from keras_tsad import datasets
from keras_tsad.datasets import _public

CONTENT = b"1\n2\n3\n" * 2000
NAME = "discords/TEK16.txt"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback stand-in for the data sets' host."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            host.paths.append(self.path)
            self.send_response(host.status)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(host.body)

        def log_message(self, *arguments):
            pass

    host = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    host.paths, host.status, host.body = [], 200, CONTENT
    threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.delenv("KERAS_TSAD_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(_public, "_HOST", f"http://127.0.0.1:{host.server_port}")
    monkeypatch.setitem(_public.checksums(), NAME, hashlib.sha256(CONTENT).hexdigest())
    yield host
    host.shutdown()
    host.server_close()


def test_a_file_is_downloaded_once_from_its_pinned_commit(server, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    for _ in range(2):
        data = datasets.load_space_shuttle("tek16")
    assert server.paths == [
        "/GrammarViz2/grammarviz2_src/55657542f6e6d131c3c4733c9398c5da256e0fef/data/TEK16.txt"
    ]
    assert (len(data.train), len(data.test), data.labels.sum()) == (3067, 951, 99)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [(200, CONTENT[:50], "50 bytes read"), (200, CONTENT[::-1], "SHA256 hash"), (404, b"", "404")],
    ids=["cut off", "corrupt", "missing"],
)
def test_a_failed_download_leaves_nothing_and_says_where_the_file_goes(
    server, tmp_path, status, body, cause
):
    server.status, server.body = status, body
    with pytest.raises(OSError, match=f"{cause}.*Put that file at .*KERAS_TSAD_DATA"):
        datasets.load_space_shuttle("tek16")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.fixture
def put(tmp_path, monkeypatch):
    monkeypatch.setenv("KERAS_TSAD_DATA", str(tmp_path))

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content) if isinstance(content, str) else np.save(path, content)
        return path

    return write


def test_a_file_missing_from_the_data_folder_is_named(put):
    with pytest.raises(FileNotFoundError, match="ann_gun_CentroidA.txt does not exist"):
        datasets.load_gesture()


def test_nasa_ranges_include_both_ends_and_the_later_row_counts(put):
    rows = 'P-2,SMAP,"[[0, 1]]"\nP-2,SMAP,"[[2, 4]]"\nC-1,MSL,"[[1, 1]]"\n'
    put("nasa/labeled_anomalies.csv", "chan_id,spacecraft,anomaly_sequences\n" + rows)
    for part in ("train", "test"):
        put(f"nasa/{part}/P-2.npy", np.zeros((6, 3)))
    assert datasets.load_smap("P-2").labels.tolist() == [0, 0, 1, 1, 1, 0]
    assert datasets.entities("msl") == ["C-1"]
    with pytest.raises(ValueError, match="one of 'C-1'"):
        datasets.load_msl("P-2")
    put("nasa/train/P-2.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        datasets.load_smap("P-2")


def test_smd_causes_count_sensors_from_one(put):
    row = ",".join(map(str, range(38))) + "\n"
    for part, text in [("train", row), ("test", row * 3), ("test_label", "0\n1\n0\n")]:
        put(f"smd/{part}/machine-2-1.txt", text)
    put("smd/interpretation_label/machine-2-1.txt", "1-2:1,38\n")
    data = datasets.load_smd()
    assert data.causes.to_numpy().tolist() == [[1, 1, ["metric_1", "metric_38"]]]
    assert data.test.loc[1, data.causes["sensors"][0]].tolist() == [0, 37]


def test_skab_and_nab_splits(put):
    times = pd.date_range("2020-01-01", periods=500, freq="s")
    lines = "".join(f"{time};{n};{int(n >= 450)}.0;0.0\n" for n, time in enumerate(times))
    put("skab/valve1/0.csv", "datetime;Current;anomaly;changepoint\n" + lines)
    skab = datasets.load_skab()
    assert (skab.train.shape, skab.test.shape, skab.labels.sum()) == ((400, 1), (100, 1), 50)
    put("nab/data/real/taxi.csv", "timestamp,value\n" + "".join(f"{time},1\n" for time in times))
    put(
        "nab/labels/combined_windows.json",
        f'{{"real/taxi.csv": [["{times[100]}", "{times[109]}"]]}}',
    )
    nab = datasets.load_nab("taxi")
    assert len(nab.train) == 75
    assert nab.labels[nab.labels == 1].index.equals(times[100:110])


def test_tsb_ad_files(put):
    data = datasets.read_tsb_ad(put("001_X_id_1_tr_2_1st_3.csv", "a,Label\n1,0\n2,0\n3,1\n"))
    assert (data.train["a"].tolist(), data.test.shape, data.labels.sum()) == ([1, 2], (3, 1), 1)
    stamped = put("t_tr_1.csv", "time,a,Label\n2025-01-02,2,1\n2025-01-01,1,0\n")
    with pytest.warns(UserWarning, match="Sorted"):
        data = datasets.read_tsb_ad(stamped)
    assert (data.test.index.day.tolist(), list(data.test), data.labels.iloc[1]) == (
        [1, 2],
        ["a"],
        1,
    )
    with pytest.raises(ValueError, match="train_rows"):
        datasets.read_tsb_ad(put("plain.csv", "a,Label\n1,0\n"))


def test_the_plant_is_reproducible_and_labelled_where_its_faults_are():
    plant = datasets.make_plant()
    assert plant.test.equals(datasets.make_plant().test)
    inside = sum(plant.labels[cause.start : cause.end].sum() for cause in plant.causes.itertuples())
    assert inside == plant.labels.sum() == 123
