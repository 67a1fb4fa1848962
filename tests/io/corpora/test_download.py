import hashlib
import http.server
import threading

import pytest

from jaxeeg.errors import InputError
from jaxeeg.io.corpora import download as module
from jaxeeg.io.corpora.download import download
from tests.support import command

NAMES = [f"S{subject:03d}/S{subject:03d}R{run:02d}.edf" for subject in (1, 2) for run in (1, 4)]


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, self.path.lstrip("/")
        server.requests.append((name, self.headers.get("Range")))
        fault = server.faults[name].pop(0) if server.faults.get(name) else None
        if name not in server.files or fault == "busy":
            return self.send_error(503 if fault else 404)
        content = server.files[name]
        start = int(self.headers["Range"][6:-1]) if self.headers.get("Range") and server.ranges else 0
        if start >= len(content):
            return self.send_error(416)
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(content) - start))
        self.end_headers()
        body = content[start:]
        self.wfile.write({"cut": body[:1000], "corrupt": body[::-1]}.get(fault, body))
        return None

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(module, "PAUSES", (0.0, 0.0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {name: name.encode() * 500 for name in [*NAMES, "S001/S001R01.edf.event", "RECORDS"]}
        listing = "".join(f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in server.files.items())
        server.files["SHA256SUMS.txt"] = listing.encode()
        server.requests, server.faults, server.ranges = [], {}, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def fetch_first(server, out):
    return download("eegmmidb", out, subjects=[1], runs=[1], base_url=server.url)[0]


def test_every_recording_arrives_with_progress_and_only_once(server, tmp_path):
    progress = []
    paths = download("eegmmidb", tmp_path, base_url=server.url, on_progress=progress.append)
    assert paths == [tmp_path / name for name in NAMES]
    assert [path.read_bytes() for path in paths] == [server.files[name] for name in NAMES]
    assert progress[0].done == 0
    assert progress[-1] == (4, 4, NAMES[-1], len(server.files[NAMES[-1]]))

    server.requests.clear()
    paths[1].write_bytes(b"damaged")
    download("eegmmidb", tmp_path, base_url=server.url)
    assert [name for name, _ in server.requests] == ["SHA256SUMS.txt", NAMES[1]]
    assert paths[1].read_bytes() == server.files[NAMES[1]]


@pytest.mark.parametrize("subjects", [["--subjects", "1-2"], ["--subjects", "1", "--subjects", "2"]])
def test_the_command_fetches_the_chosen_files(server, tmp_path, subjects):
    done = command("download", "eegmmidb", "--out", tmp_path, *subjects, "--runs", "4", "--base-url", server.url)
    assert (done.returncode, "Downloading 2/2" in done.stderr) == (0, True)
    assert sorted(tmp_path.glob("*/*")) == [tmp_path / NAMES[1], tmp_path / NAMES[3]]


def test_subjects_and_runs_choose_files(server, tmp_path):
    assert download("eegmmidb", tmp_path, subjects=[2], runs=[4], base_url=server.url) == [tmp_path / NAMES[3]]
    with pytest.raises(InputError, match=r"no subject 7.*1 to 2"):
        download("eegmmidb", tmp_path, subjects=[1, 7], base_url=server.url)


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("fault", ["cut", "corrupt", "busy"])
def test_a_passing_fault_is_retried(server, tmp_path, fault, ranges):
    server.faults[NAMES[0]], server.ranges = [fault], ranges
    assert fetch_first(server, tmp_path).read_bytes() == server.files[NAMES[0]]
    assert server.requests[-1] == (NAMES[0], "bytes=1000-" if fault == "cut" else None)


def test_a_later_call_resumes_and_half_a_file_never_has_its_final_name(server, tmp_path):
    server.faults[NAMES[0]] = ["cut"] * 3
    with pytest.raises(InputError, match=r"S001R01\.edf in 3 attempts.*continues"):
        fetch_first(server, tmp_path)
    assert not (tmp_path / NAMES[0]).exists()
    assert fetch_first(server, tmp_path).read_bytes() == server.files[NAMES[0]]
    assert server.requests[-1] == (NAMES[0], "bytes=3000-")
    assert [path.name for path in (tmp_path / "S001").iterdir()] == ["S001R01.edf"]


def test_a_file_that_was_complete_but_not_yet_renamed_is_kept(server, tmp_path):
    (tmp_path / "S001").mkdir()
    (tmp_path / "S001" / ".S001R01.edf.partial").write_bytes(server.files[NAMES[0]])
    assert fetch_first(server, tmp_path).read_bytes() == server.files[NAMES[0]]
    assert len(server.requests) == 2


def test_a_wrong_checksum_leaves_no_file(server, tmp_path):
    server.files[NAMES[0]] = b"something else"
    with pytest.raises(InputError, match="checksum"):
        fetch_first(server, tmp_path)
    assert not list((tmp_path / "S001").iterdir())


@pytest.mark.parametrize("name", ["../outside.edf", "S001/../../outside.edf", "..\\outside.edf", "/outside.edf"])
def test_a_listed_path_cannot_leave_the_folder(server, tmp_path, name):
    server.files["SHA256SUMS.txt"] += f"{'0' * 64} {name}\n".encode()
    with pytest.raises(InputError, match="outside the download folder"):
        download("eegmmidb", tmp_path / "out", base_url=server.url)
    assert not list(tmp_path.iterdir())


def test_other_failures_name_their_cause(server, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'eegmmidb'"):
        download("eegmidb", tmp_path, base_url=server.url)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to"):
        fetch_first(server, tmp_path / "file")
    del server.files[NAMES[0]]
    with pytest.raises(InputError, match=r"S001R01\.edf: the server answered 404"):
        fetch_first(server, tmp_path)
    server.files["SHA256SUMS.txt"] = b"<html>Please log in</html>"
    with pytest.raises(InputError, match="lists no recordings"):
        fetch_first(server, tmp_path)
