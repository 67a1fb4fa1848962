"""Every kind of report, opened in a real browser at a laptop's width and a phone's."""

import shutil
import socket
import sys
from types import SimpleNamespace

import pytest
import tomli_w

import jaxeeg
from jaxeeg.cli.study import study as run_study
from jaxeeg.jobs.report import report
from jaxeeg.methods.mices.run import select
from jaxeeg.methods.mices.selection import MOTOR_STRIP
from jaxeeg.methods.speller.data.codebook import write_codebook
from jaxeeg.methods.speller.train import train
from jaxeeg.plugins import PAGES, TARGETS
from jaxeeg.report.page import Section, render
from jaxeeg.system import files
from tests.methods.speller.support import CODEBOOK, SFREQ, TIMING, write_sessions
from tests.report.folders import finetuned, pretrained, scored, started
from tests.support import MINUTE_WAVE, write_study

pytestmark = pytest.mark.slow

LAPTOP, PHONE = 1366, 390
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)
# Each kind is a fixture that gives a folder with a report.html. Its page must have these words.
KINDS = {
    "encoder": "Temporal loss within a recording",
    "masked": "Reconstructions",
    "unfinished": "has not finished",
    "only_started": "has not finished",
    "class_run": "Confusion matrix",
    "number_run": "Predicted against true",
    "evoked": "Average responses",
    "case": "with CASE (gate)",
    "long_names": "Confusion matrix",
    "evaluation": "Paired comparisons",
    "explanation": "Frequency bands",
    "study_run": "Paired differences",
    "select_run": "UMAP sees neither",
    "spell_run": "Codebook",
    "comparison": "Settings that differ",
}
LOOK = """() => {
    document.querySelectorAll("details").forEach(folded => folded.open = true);
    const root = document.documentElement, found = [];
    if (root.scrollWidth > root.clientWidth) found.push(`sideways scroll: ${root.scrollWidth} px`);
    for (const image of document.images) {
        if (!image.naturalWidth) found.push(`broken image: ${image.alt}`);
        if (!image.alt) found.push("no alt text");
        const drawn = parseFloat(image.closest("figure")?.style.width);
        if (image.width < 0.7 * drawn) found.push(`shrunken plot: ${image.alt}`);
    }
    return found;
}"""


@pytest.fixture(scope="module")
def browser():
    if not (program := next(filter(None, map(shutil.which, BROWSERS)), None)):
        pytest.skip(f"none of {', '.join(BROWSERS)} is on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def listener():
    """A port of the test's own, for bad pages to ask for."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield server


def faults(browser, path, width):
    """All that is wrong with a page. No request but its own is let through."""
    found, address = [], path.as_uri()

    def intercept(route):
        if route.request.url == address or route.request.url.startswith("data:"):
            route.continue_()
        else:
            found.append(f"request: {route.request.url}")
            route.abort()

    with browser.new_context(viewport={"width": width, "height": 800}) as context:
        context.route("**/*", intercept)
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and found.append(f"console: {message.text}"))
        page.on("pageerror", lambda error: found.append(f"page error: {error}"))
        page.goto(address)
        seen = page.evaluate(LOOK)
    return found + seen


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return tmp_path_factory.mktemp("reports")


def reported(folder):
    return report([str(folder)]).parent


@pytest.fixture(scope="module")
def masked(study, runs):
    sizes = {"steps": 4, "batch_size": 8, "log_every": 1, "validation": {"every": 2, "batches": 1}}
    network = {"model": "wave-small", "network": MINUTE_WAVE}
    return jaxeeg.pretrain(data=study, out=runs / "masked", probe={"data": study}, **network, **sizes)


@pytest.fixture(scope="module")
def unfinished(runs):
    return reported(pretrained(runs / "unfinished", steps=50))


@pytest.fixture(scope="module")
def only_started(runs):
    return reported(started(runs / "started", "finetune"))


@pytest.fixture(scope="module")
def class_run(study, runs):
    return jaxeeg.finetune(data=study, out=runs / "class", model="spectrum", split="subject:2")


@pytest.fixture(scope="module")
def number_run(study, runs):
    rows = [(path, path.parent.name, 20 + 7 * index) for index, path in enumerate(sorted(study.rglob("*.edf")))]
    files.write_csv(ages := runs / "ages.csv", ("path", "subject", "label"), rows)
    return jaxeeg.finetune(data=ages, out=runs / "number", target="number", model="spectrum", split="subject:2")


@pytest.fixture(scope="module")
def evoked(study, runs):
    labels = {"epoch": [-0.2, 0.8], "baseline": [-0.2, 0], "reject": 300}
    return jaxeeg.finetune(data=study, out=runs / "evoked", model="erp", split="subject:2", labels=labels)


@pytest.fixture(scope="module")
def case(study, runs):
    settings = {"model": "eegnet", "case": {"mode": "gate"}, "batch_size": 16, "epochs": 2}
    return jaxeeg.finetune(data=study, out=runs / "case", **settings)


@pytest.fixture(scope="module")
def long_names(runs):
    """Names with nowhere to break, in every place that shows one."""
    name = "unbroken" * 12
    result = scored([7, 8, 9] * 12, [f"{name}{index}" for index in range(12)], prefix=name)
    return reported(finetuned(runs / name, result, {"pretrained": name}, model=name, warnings=[name]))


@pytest.fixture(scope="module")
def evaluation(class_run, case, newcomers, runs):
    jaxeeg.evaluate([class_run, case], data=newcomers, out=runs / "evaluation")
    return runs / "evaluation"


@pytest.fixture(scope="module")
def explanation(class_run, newcomers, runs):
    jaxeeg.explain(class_run, data=newcomers, out=runs / "explanation")
    return runs / "explanation"


@pytest.fixture(scope="module")
def study_run(study, runs):
    content = {
        "finetune": {"split": "subject:2", "report": False},
        "datasets": {"hands": {"data": str(study)}},
        "rows": {"spectrum": {}, "tangent": {"versus": "spectrum"}},
    }
    (runs / "study.toml").write_text(tomli_w.dumps(content), encoding="utf-8")
    run_study(runs / "study.toml", str(runs / "study"))
    return runs / "study"


@pytest.fixture(scope="module")
def select_run(runs):
    data = write_study(runs / "imagery", people=3, trials=20, channels=MOTOR_STRIP)
    reducer = SimpleNamespace(fit_transform=lambda spectra: spectra[:, :2])  # UMAP is an extra, and slow to start
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "umap", SimpleNamespace(UMAP=lambda **_: reducer))
        return select(data=data, out=runs / "select", shuffles=1, folds=2)


@pytest.fixture(scope="module")
def spell_run(runs):
    write_codebook(runs / "book.csv", CODEBOOK)
    return train(
        data=str(write_sessions(runs / "lab")),
        out=runs / "spell",
        codebook=str(runs / "book.csv"),
        trials=TIMING,
        crop_shift=8,
        crops_per_trial=6,
        seeds=[0],
        epochs=1,
        preprocessing={"sfreq": SFREQ, "lowpass": 28},
        network={"filters": 4, "kernel": 9, "maps": 8, "pool": 28, "pool_stride": 14, "units": 8},
    )


@pytest.fixture(scope="module")
def comparison(request, runs):
    """Of all the other kinds at once."""
    folders = [str(request.getfixturevalue(kind)) for kind in KINDS if kind != "comparison"]
    return report(folders, runs / "report.html").parent


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_opens_without_a_fault(browser, request, kind):
    path = request.getfixturevalue(kind) / "report.html"
    assert KINDS[kind] in path.read_text("utf-8")
    assert {width: faults(browser, path, width) for width in (LAPTOP, PHONE)} == {LAPTOP: [], PHONE: []}


def test_every_registered_page_and_target_has_a_case():
    assert {f"{name}_run" for name in (*PAGES, *TARGETS)} <= set(KINDS)


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("<script>console.error('wrong')</script>", "console: wrong"),
        ("<script>throw new Error('wrong')</script>", "page error: wrong"),
        ("<link rel='stylesheet' href='http://127.0.0.1:{port}/a.css'>", "request: http://127.0.0.1:"),
        ("<img src='beside.png' alt='Plot'>", "request: file:"),
        ("<img src='data:image/png;base64,AAAA' alt='Plot'>", "broken image"),
        ("<img src='data:image/png;base64,AAAA'>", "no alt text"),
        ("<figure style='width: 900px'><img width='300' src='data:,' alt='Plot'></figure>", "shrunken plot"),
        ("<details><p style='width: 500px'>Wide</p></details>", "sideways scroll"),
    ],
)
def test_a_bad_page_is_caught(browser, listener, tmp_path, body, fault):
    path = tmp_path / "bad.html"
    path.write_text(f"<!DOCTYPE html>{body}".format(port=listener.getsockname()[1]))
    assert any(found.startswith(fault) for found in faults(browser, path, PHONE))
    with pytest.raises(BlockingIOError):  # the request was stopped before it reached the network
        listener.accept()


def test_a_request_that_the_pages_own_policy_blocks_is_caught_too(browser, listener, tmp_path):
    link = f"<link rel='stylesheet' href='http://127.0.0.1:{listener.getsockname()[1]}/a.css'>"
    (path := tmp_path / "bad.html").write_text(render("Title", [Section("Part")]).replace("<body>", f"<body>{link}"))
    assert any("Content Security Policy" in found for found in faults(browser, path, PHONE))
