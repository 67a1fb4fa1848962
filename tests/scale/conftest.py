import pytest

from jaxeeg.system import job_memory
from tests.scale.buckets import Mount
from tests.scale.jobs import Server
from tests.scale.runs import finetuning, pretraining
from tests.support import store_of, write_study


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("scale") / "study")


@pytest.fixture(scope="session")
def store(source):
    return store_of(source).path


@pytest.fixture(scope="session")
def server(tmp_path_factory, private_cache):
    server = Server(tmp_path_factory.mktemp("jobs"))
    yield server
    server.close()


@pytest.fixture
def jobs(server):
    yield server
    server.kill_jobs()


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def mount(tmp_path, monkeypatch):
    """A folder that this process takes for a mounted bucket, and that keeps it to a bucket's rules."""
    mount = Mount(tmp_path / "a bucket")
    monkeypatch.setattr(job_memory, "_MOUNT_TABLE", mount.table)
    yield mount.root
    mount.is_mounted = False


@pytest.fixture(scope="session")
def pretrained(server, store, tmp_path_factory):
    """An uninterrupted run on one device. The windows that it read are noted beside it."""
    run = tmp_path_factory.mktemp("pretrained") / "run"
    server.start(pretraining(store, run), ("note_windows", run.with_name("windows"))).ends()
    return run


@pytest.fixture(scope="session")
def finetuned(server, store, tmp_path_factory):
    run = tmp_path_factory.mktemp("finetuned") / "run"
    server.start(finetuning(store, run)).ends()
    return run
