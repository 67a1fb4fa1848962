"""Stand-ins for a bucket: a server for gs:// URLs, and a mount. Both keep the objects as the files of a local folder.

Each refuses what breaks a bucket's rules, and notes every write and refusal in `FOLDER.notes`.
"""

import errno
import http.server
import json
import os
import re
import sys
import threading
import time
import urllib.parse
from pathlib import Path

from jaxeeg.system import job_memory

BUCKET, PRIVATE = "stand-in", "private"


def noted(root, kind):
    """The names of the objects that were `written`, or whose change was `refused`."""
    notes = Path(f"{root}.notes")
    lines = [line.split(" ", 1) for line in notes.read_text().splitlines()] if notes.exists() else []
    return [name for what, name in lines if what == kind]


class Rules:
    def __init__(self, root):
        self.root, self._written_at = Path(root), {}

    def note(self, kind, name):
        with Path(f"{self.root}.notes").open("a") as notes:
            notes.write(f"{kind} {name}\n")

    def may_write(self, name):
        is_allowed = time.monotonic() - self._written_at.get(name, -1e9) >= 1
        if is_allowed:
            self._written_at[name] = time.monotonic()
        self.note("written" if is_allowed else "refused", name)
        return is_allowed


class Mount(Rules):
    """What gcsfuse does not do, for the calls that Python makes. Tensorstore's own go unseen."""

    def __init__(self, root):
        super().__init__(root)
        self.root.mkdir(exist_ok=True)
        self.table, self.is_mounted = Path(f"{root}.mounts"), True
        point = str(root).replace(" ", r"\040")
        self.table.write_text(f"1 0 0:0 / / rw - ext4 /dev/vda rw\n2 1 0:0 / {point} rw - fuse.gcsfuse {BUCKET} rw\n")
        sys.addaudithook(self._audit)

    def _name(self, path):
        path = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
        return path.removeprefix(f"{self.root}/") if path.startswith(f"{self.root}/") else None

    def _refuse(self, name, code):
        self.note("refused", name)
        raise OSError(code, os.strerror(code), name)

    def _write(self, name):
        if not self.may_write(name):
            raise OSError(errno.EIO, "The object exceeded the rate limit", name)

    def _audit(self, event, arguments):
        if not self.is_mounted:
            return
        if event == "open" and (name := self._name(arguments[0])):
            if arguments[2] & os.O_APPEND:
                self._refuse(name, errno.ENOTSUP)
            if arguments[2] & (os.O_CREAT | os.O_TRUNC):
                self._write(name)
        elif event == "os.rename" and (name := self._name(arguments[1])):
            if Path(arguments[0]).is_dir():
                self._refuse(name, errno.EMFILE)
            self._write(name)
        elif event == "fcntl.flock" and (name := self._name(Path(f"/proc/self/fd/{arguments[0]}").resolve())):
            self._refuse(name, errno.EWOULDBLOCK)  # as if a dead job still held it


def mount(root):
    job_memory._MOUNT_TABLE = Mount(root).table


def use_server(port):
    """Points gcsfs, tensorstore and orbax at the stand-in, and keeps them from looking for credentials."""
    address = f"127.0.0.1:{port}"
    os.environ.update(GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false", STORAGE_EMULATOR_HOST=f"http://{address}")
    os.environ.update(TENSORSTORE_GCS_HTTP_URL=f"http://{address}", GOOGLE_AUTH_TOKEN_FOR_TESTING="none")
    os.environ.update(GCE_METADATA_ROOT=address, GCE_METADATA_HOST=address, NO_GCE_CHECK="true", EPATH_USE_TF="false")
    import fsspec.config
    from orbax.checkpoint._src.path import gcs_utils

    assert "gcsfs" not in sys.modules and gcs_utils._get_bucket_info
    fsspec.config.conf["gcs"] = {"token": "anon"}
    gcs_utils._get_bucket_info = lambda name: gcs_utils._BucketInfo()  # it would ask Google's control plane


def serve(root, port):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", port), _Storage, bind_and_activate=False)
    server.rules, server.lock, server.uploads = Rules(root), threading.Lock(), {}
    server.request_queue_size = 128
    server.handle_error = lambda *arguments: None  # a killed client
    server.server_bind()
    server.server_activate()
    Path(root).mkdir(exist_ok=True)
    server.serve_forever()


class _Storage(http.server.BaseHTTPRequestHandler):
    """The part of Cloud Storage's JSON API that reads, lists, writes and deletes whole objects, and no other."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *arguments):
        pass

    def _handle(self):
        url = urllib.parse.urlsplit(self.path)
        self.query, self.root = dict(urllib.parse.parse_qsl(url.query)), self.server.rules.root
        body = self.rfile.read(size := int(self.headers.get("Content-Length", 0)))
        if len(body) < size:
            return  # an upload that was cut short leaves nothing
        route = re.fullmatch(rf"(?:/upload|/download)?/storage/v1/b/{BUCKET}(/o)?/?([^/]*)", url.path)
        refusal = (401, {"error": {"message": "Anonymous caller"}}) if f"/b/{PRIVATE}" in url.path else (404, {})
        with self.server.lock:
            status, content, *headers = self._answer(route, body) if route else refusal
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in (*headers, ("Content-Length", len(content))):
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_DELETE = _handle

    def _answer(self, route, body):
        name = urllib.parse.unquote(route[2]) or self.query.get("name")
        if not name:
            return 200, self._listing() if route[1] else {"kind": "storage#bucket", "name": BUCKET}
        path = self.root / name
        generation = str(path.stat().st_mtime_ns if path.is_file() and not name.endswith("/") else 0)
        if self.command != "POST" and generation == "0":
            return 404, {}
        if self.query.get("ifGenerationMatch", generation) != generation:
            return 412, {}
        if self.query.get("ifGenerationNotMatch") == generation:
            return 304, b""
        if self.command == "POST":
            return self._upload(name, body)
        if self.command == "DELETE":
            path.unlink()
            while (path := path.parent) != self.root and not any(path.iterdir()):
                path.rmdir()
            return 204, b""
        if self.query.get("alt") != "media":
            return 200, self._described(name)
        content, stamp = path.read_bytes(), ("x-goog-generation", generation)
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))):
            return 200, content, stamp
        part = content[int(span[1]) : int(span[2] or len(content)) + 1]
        return 206, part, stamp, ("Content-Range", f"bytes {span[1]}-{int(span[1]) + len(part) - 1}/{len(content)}")

    def _upload(self, name, body):
        if self.query.get("uploadType") == "resumable":
            self.server.uploads[name] = b""
            where = f"/upload/storage/v1/b/{BUCKET}/o?{urllib.parse.urlencode({'name': name})}"
            return 200, {}, ("Location", f"http://{self.headers['Host']}{where}")
        if pieces := self.headers.get("Content-Range"):
            first = int(pieces[6:].partition("-")[0]) if "-" in pieces else len(self.server.uploads[name])
            body = self.server.uploads[name] = self.server.uploads[name][:first] + body
            if pieces.endswith("/*"):
                return 308, b"", ("Range", f"bytes=0-{len(body) - 1}")
        if not self.server.rules.may_write(name):
            return 429, {"error": {"code": 429, "message": "The object exceeded the rate limit"}}
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_bytes(body)
        return 200, self._described(name)

    def _described(self, name):
        stat = (self.root / name).stat()
        return {"bucket": BUCKET, "name": name, "size": str(stat.st_size), "generation": str(stat.st_mtime_ns)}

    def _listing(self):
        prefix, first, end = (self.query.get(key, "") for key in ("prefix", "startOffset", "endOffset"))
        below = (self.root / prefix.rpartition("/")[0]).rglob("*")
        names = sorted(path.relative_to(self.root).as_posix() for path in below if path.is_file())
        names = [name for name in names if name.startswith(prefix) and first <= name and (not end or name < end)]
        deeper = {name for name in names if "delimiter" in self.query and "/" in name[len(prefix) :]}
        return {
            "kind": "storage#objects",
            "items": [self._described(name) for name in names if name not in deeper],
            "prefixes": sorted({name[: name.index("/", len(prefix)) + 1] for name in deeper}),
        }
