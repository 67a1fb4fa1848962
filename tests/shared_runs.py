"""Recordings and runs that tests in several folders use, each made once."""

import pytest

import jaxeeg
from tests.support import MINUTE_TSP, QUICK, write_study


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Six people with twenty annotated trials each."""
    return write_study(tmp_path_factory.mktemp("shared") / "study", trials=20)


@pytest.fixture(scope="session")
def newcomers(study):
    return write_study(study.with_name("newcomers"), people=3, seed=1)


@pytest.fixture(scope="session")
def pretraining(study):
    """The settings of a minute pretraining run."""
    sizes = {
        "steps": 40,
        "batch_size": 8,
        "log_every": 5,
        "network": MINUTE_TSP,
        "validation": {"every": 20, "batches": 2},
    }
    return {"data": study, "model": "tiny", "checkpoints": {"every": 20}, **sizes}


@pytest.fixture(scope="session")
def encoder(study, pretraining):
    return jaxeeg.pretrain(out=study.with_name("encoder"), **pretraining)


@pytest.fixture(scope="session")
def eegnet(study):
    return jaxeeg.finetune(data=study, out=study.with_name("eegnet"), model="eegnet", **{**QUICK, "report": True})
