"""A stand-in for the Hugging Face Hub on loopback: its routes for a model's revision, its tree and its files."""

import contextlib
import hashlib
import json
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

TOKEN = "hf_notARealToken"
_ROUTE = re.compile(r"(?:/api/models)?/([^/]+/[^/]+)(?:/(revision|tree|resolve)/([^/]+)(?:/(.+))?)?")


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.repositories = {}  # name -> revision -> file -> bytes
        self.gated, self.broken, self.downloads = set(), set(), []

    def upload(self, name, folder, revision="main"):
        files = {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        self.repositories.setdefault(name, {})[revision] = files

    def environment(self, home, **more):
        """For a process that knows of no other Hub, token or proxy."""
        kept = {
            name: value for name, value in os.environ.items() if not re.search("^HF_|HUGGING|_PROXY$", name.upper())
        }
        return {**kept, "HF_ENDPOINT": f"http://127.0.0.1:{self.server_port}", "HF_HOME": str(home), **more}


def commit_of(files):
    return hashlib.sha1(repr(sorted(files.items())).encode()).hexdigest()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if not (route := _ROUTE.fullmatch(urlsplit(self.path).path)):
            return self._reply(404)
        name, kind, revision, file = (part and unquote(part) for part in route.groups())
        if name in self.server.broken:
            return self._reply(503)
        if name not in self.server.repositories:  # the Hub does not tell absent from private
            return self._reply(401, code="RepoNotFound")
        revisions = self.server.repositories[name]
        files = (revisions | {commit_of(own): own for own in revisions.values()}).get(revision or "main")
        if files is None:
            return self._reply(404, code="RevisionNotFound")
        commit, hashes = commit_of(files), {path: hashlib.sha1(content).hexdigest() for path, content in files.items()}
        if kind == "tree":
            tree = [{"type": "file", "path": path, "size": len(files[path]), "oid": hashes[path]} for path in files]
            return self._reply(200, json.dumps(tree).encode())
        if kind != "resolve":
            about = {"id": name, "sha": commit, "siblings": [{"rfilename": path} for path in files]}
            return self._reply(200, json.dumps(about).encode())
        if name in self.server.gated and self.headers["Authorization"] != f"Bearer {TOKEN}":
            return self._reply(401, code="GatedRepo")
        if file not in files:
            return self._reply(404, code="EntryNotFound")
        self.server.downloads += [f"{name}/{file}"] * (self.command == "GET")
        return self._reply(200, files[file], **{"X-Repo-Commit": commit, "ETag": f'"{hashes[file]}"'})

    do_HEAD = do_GET

    def _reply(self, status, body=b"", code=None, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **({"X-Error-Code": code} if code else {}), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving():
    with Hub() as hub:
        threading.Thread(target=hub.serve_forever, args=(0.05,), daemon=True).start()
        yield hub
        hub.shutdown()
