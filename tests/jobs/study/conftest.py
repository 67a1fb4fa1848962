import pytest
import tomli_w

from tests.support import write_study


@pytest.fixture(scope="session")
def people(tmp_path_factory):
    """Four people with eight annotated trials each."""
    return write_study(tmp_path_factory.mktemp("study") / "people", people=4, trials=8)


@pytest.fixture
def write(tmp_path, people):
    """Writes a study of two classical pipelines, with some tables replaced."""

    def written(**tables):
        content = {
            "finetune": {"split": "subject:2"},
            "datasets": {"hands": {"data": str(people)}},
            "rows": {"spectrum": {}, "tangent": {"versus": "spectrum"}},
        }
        (tmp_path / "study.toml").write_text(tomli_w.dumps(content | tables), encoding="utf-8")
        return tmp_path / "study.toml"

    return written
