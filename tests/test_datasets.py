import hashlib
import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from srcausal import DataError, SRCausalError, datasets
from srcausal.datasets import _download
from tests.helpers import TWO_SETS, fit_as_written


def test_bundled_data_sets_have_the_expected_contents():
    survey, nhefs = datasets.load_401k(), datasets.load_nhefs()
    assert (survey.shape, survey.e401k.sum()) == ((9275, 11), 3637)
    assert (len(nhefs), nhefs.qsmk.sum()) == (1566, 403)
    assert nhefs.groupby("qsmk").wt82_71.mean().tolist() == pytest.approx([1.98, 4.53], abs=0.005)
    with pytest.raises(SRCausalError, match="number must be 1 or 2, not 3"):
        datasets.load_example(3)


@pytest.mark.parametrize(
    ("generator", "valid", "aligned"),
    [(datasets.two_confounders, "S2", 2.0973), (datasets.m_bias, "S1", -0.1816)],
)
def test_generators_have_the_documented_true_effects(generator, valid, aligned):
    fit = fit_as_written(TWO_SETS, generator(500_000, 1))
    assert fit.sets.estimate[valid] == pytest.approx(1, abs=3 * fit.sets.se[valid])
    assert fit.estimate == pytest.approx(aligned, abs=3 * fit.se)
    assert generator(10, 1).equals(generator(10, 1))
    assert not generator(10, 1).equals(generator(10, 2))


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A loopback server with a synthetic Stata file. It counts its requests."""
    content = io.BytesIO()
    pd.DataFrame({"net_tfa": [1.5, 2.5]}).to_stata(content, write_index=False)
    state = {"content": content.getvalue(), "status": 200, "requests": 0}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state["requests"] += 1
            self.send_response(state["status"])
            self.end_headers()
            self.wfile.write(state["content"])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(_download, "_URL", f"http://127.0.0.1:{http.server_port}/file.dta")
        monkeypatch.setattr(_download, "_SHA256", hashlib.sha256(state["content"]).hexdigest())
        monkeypatch.setenv("SRCAUSAL_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield state
        http.shutdown()


def test_download_is_cached_and_verified_on_each_call(server, tmp_path):
    for _ in range(2):
        assert list(datasets.fetch_sipp1991().net_tfa) == [1.5, 2.5]
    assert server["requests"] == 1
    (cached_file,) = (tmp_path / "cache").iterdir()
    assert cached_file.name == "sipp1991.dta"
    cached_file.write_bytes(b"damaged")
    with pytest.raises(DataError, match="Delete it to download it again"):
        datasets.fetch_sipp1991()
    assert (cached_file.read_bytes(), server["requests"]) == (b"damaged", 1)


@pytest.mark.parametrize(
    ("fault", "message"), [({"content": b"other"}, "SHA256"), ({"status": 404}, "404.*save it as")]
)
def test_failed_download_leaves_no_file(server, tmp_path, fault, message):
    server.update(fault)
    with pytest.raises(DataError, match=message):
        datasets.fetch_sipp1991()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_unwritable_directory_raises_an_error_with_a_hint(server, tmp_path):
    (tmp_path / "cache").write_text("a file, not a directory")
    with pytest.raises(DataError, match="set SRCAUSAL_DATA to another directory"):
        datasets.fetch_sipp1991()
