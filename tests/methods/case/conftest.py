import threading
import time
import types
import zlib

import numpy as np
import pytest

from jaxeeg.methods.case import encoding, service
from jaxeeg.methods.case.settings import DescribeConfig
from tests.methods.case.support import ModelServer


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEEG_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    """The pauses between retries, recorded instead of slept."""
    recorded = []
    monkeypatch.setattr(service, "time", types.SimpleNamespace(sleep=recorded.append, time=time.time))
    return recorded


@pytest.fixture
def start_server():
    servers = []

    def start():
        servers.append(ModelServer())
        threading.Thread(target=servers[-1].serve_forever, args=(0.005,), daemon=True).start()
        return servers[-1]

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def config(server, tmp_path):
    return DescribeConfig(out=tmp_path / "out", electrodes=("C3",), model="tiny", base_url=server.url, encoder=None)


@pytest.fixture(params=["anthropic", "openai"])
def either_config(config, request):
    return config.replace(provider=request.param)


@pytest.fixture
def base_install(monkeypatch):
    monkeypatch.setattr(encoding, "can_encode", lambda: False)


@pytest.fixture
def encoder_calls(monkeypatch):
    """Replaces the sentence encoder with a hash of the text, and records which encoders were run."""
    calls = []

    def encode(texts, encoder):
        calls.append(encoder)
        rows = [np.random.default_rng(zlib.crc32(f"{encoder}{text}".encode())).normal(size=16) for text in texts]
        return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float16)

    monkeypatch.setattr(encoding, "can_encode", lambda: True)
    monkeypatch.setattr(encoding, "encode", encode)
    return calls
