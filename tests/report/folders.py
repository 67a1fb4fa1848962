"""Hand-made run folders, and a reader for the pages made from them."""

import base64
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import tomli_w

from jaxeeg.evaluation import metrics
from jaxeeg.jobs.report import report


class Page(HTMLParser):
    """What a browser would find: tags, text, table rows, warnings, and the text inside each plot."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.rows, self.warnings, self.plots = set(), [], [], [], []
        self.text, self.size, self._open = "", len(html.encode(errors="replace")), None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._open = self._open if tag in ("span", "wbr") else tag
        self.links += [value for name, value in attrs if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
        elif tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(dict(attrs)["src"].partition(",")[2]))
            self.plots.append([element.text for element in drawing.iterfind(".//{*}text")])

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self.text += data
        if self._open in ("td", "th"):
            self.rows[-1][-1] += data
        elif self._open == "li":
            self.warnings.append(data)

    def row(self, *start):
        return next(row for row in self.rows if tuple(row[: len(start)]) == start)

    def warns(self, words):
        return any(words in warning for warning in self.warnings)


def page_of(*folders):
    return Page(report([str(folder) for folder in folders], folders[0].parent / "page.html").read_text("utf-8"))


def write_json(path, **content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"format_version": 1, **content}))


def write_log(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


def started(folder, stage, **settings):
    write_json(folder / "run.json", stage=stage)
    (folder / "config.toml").write_text(tomli_w.dumps({"data": ["/eeg/study"], **settings}), "utf-8")
    return folder


def scored(right=(8, 9, 7), classes=("rest", "task"), prefix="study/s"):
    """Each person has ten windows of each class, and gets `right` of them right."""
    same = np.eye(len(classes), dtype=int)
    counts = {f"{prefix}{index}": hits * same + (10 - hits) * np.roll(same, 1, 1) for index, hits in enumerate(right)}

    def measured(matrix):
        return {"windows": int(matrix.sum()), **{name: float(f(matrix)) for name, f in metrics.MEASURES.items()}}

    pooled = sum(counts.values())
    return {
        **measured(pooled),
        "auroc": None,
        "model": "eegnet",
        "deviation": None,
        "interval": metrics.intervals(list(counts.values())),
        "chance": metrics.chance(np.arange(len(classes))),
        "people": len(counts),
        "classes": list(classes),
        "confusion": pooled.tolist(),
        "per_seed": [{"seed": 0, "auroc": None, **measured(pooled)}],
        "per_person": [{"person": who, **measured(own), "confusion": own.tolist()} for who, own in counts.items()],
        "per_recording": [{"path": f"/eeg/{who}.edf", **measured(own)} for who, own in counts.items()],
        "pretraining_overlap": {"people": [], "recordings": []},
    }


def finetuned(folder, result=None, settings=None, **changes):
    started(folder, "finetune", **settings or {})
    details = {"task": None, "split": "subject", "per_fold": [{"fold": 0, "seed": 0, "person": None}], "warnings": []}
    write_json(folder / "result.json", **{**(result or scored()), **details, **changes})
    return folder


def diagnostics(channels, positions, classes=("rest", "task")):
    random = np.random.default_rng(0)
    labels = list(classes) * 5
    embedding = {
        "points": random.normal(size=(len(labels), 2)).tolist(),
        "labels": labels,
        "people": ["a"] * len(labels),
    }
    importance = np.linspace(0, 0.2, len(channels)).tolist()
    return {"channels": list(channels), "positions": positions, "importance": importance, "embedding": embedding}


def pretrained(folder, *, steps=20, logged=20, corpora=("clinic", "study"), batch_size=8, **validated):
    started(folder, "pretrain", steps=steps, batch_size=batch_size)
    losses = {"loss_spatial": 0.2, "baseline_spatial": 0.3, "loss_temporal": 1.0, "baseline_temporal": 2.0}
    losses |= {"loss_temporal_within": 1.4, "baseline_temporal_within": 1.6}
    losses |= {"untrained_spatial": 0.9, "untrained_temporal": 1.8, "untrained_temporal_within": 1.7, **validated}
    line = {"loss_temporal": losses["loss_temporal"] or 0.0, "windows_per_second": 1500.0, "devices": 2}
    lines = (
        {"step": step, "loss_spatial": 1 / step, "corpus": corpora[step % len(corpora)], **line}
        for step in range(1, logged + 1)
    )
    write_log(folder / "metrics.jsonl", lines)
    write_log(folder / "validation.jsonl", [{"step": logged, "corpus": c, "spread": 0.4, **losses} for c in corpora])
    return folder
