"""A scripted language-model server, and sample descriptions."""

import json
import re
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, HTTPServer


def entry(electrode, **changes):
    return {
        "electrode": electrode,
        "hemisphere": "left",
        "lobe": "central",
        "approx_region": "hand area",
        "primary_functions": ["movement", "touch"],
        "task_relevance": "The µ rhythm weakens.",
        "embedding_text": f"Sensorimotor cortex under {electrode}.",
    } | changes


def write_entries(path, entries, **header):
    path.write_text(json.dumps(header | {"electrodes": entries}, ensure_ascii=False), encoding="utf-8")
    return path


@dataclass
class Says:
    """A successful reply, in the shape of whichever API was called."""

    text: str
    ending: str = "finished"

    def body(self, path):
        if path == "/v1/messages":
            stop = {"finished": "end_turn", "truncated": "max_tokens", "refused": "refusal"}[self.ending]
            blocks = [{"type": "thinking", "thinking": "Let me see."}, {"type": "text", "text": self.text}]
            return {"type": "message", "content": blocks if self.text else [], "stop_reason": stop}
        assert path == "/v1/chat/completions"
        message = {"content": self.text or None, "refusal": "No." if self.ending == "refused" else None}
        return {"choices": [{"message": message, "finish_reason": "length" if self.ending == "truncated" else "stop"}]}


@dataclass
class Fails:
    """Any other response. Without a status, the server hangs up."""

    status: int | None
    error: dict | str = field(default_factory=dict)
    headers: dict = field(default_factory=dict)
    in_a_list: bool = False


class ModelServer(HTTPServer):
    """Plays `script`, one item a request, and then describes whichever electrode is asked for."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.script, self.bodies, self.headers = [], [], []

    @property
    def questions(self):
        return [body["messages"][-1]["content"] for body in self.bodies]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        server.headers.append(self.headers)
        server.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        electrode = re.search(r"Electrode: (.+)", server.questions[-1])[1]
        step = server.script.pop(0) if server.script else Says(json.dumps(entry(electrode)))
        if isinstance(step, Says):
            self._send(200, step.body(self.path), {})
        elif step.status:
            body = {"error": step.error}
            self._send(step.status, [body] if step.in_a_list else body, step.headers)

    def do_GET(self):
        self.server.headers.append(self.headers)
        self._send(405, {}, {})

    def _send(self, status, body, headers):
        content = json.dumps(body).encode()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(content))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass
