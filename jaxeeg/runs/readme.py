"""The README.md of an export, which the Hugging Face Hub shows as its model card."""

import re
from collections.abc import Iterable, Sequence

from jaxeeg.errors import counted, people
from jaxeeg.runs.card import ModelCard

_BEGIN, _END = "<!-- jaxeeg export rewrites what stands between these marks -->", "<!-- end of jaxeeg export -->"
_SECTION = re.compile(f"{_BEGIN}(?:(?!{_BEGIN}).)*?{_END}", re.DOTALL)
_FRONT_MATTER = "---\nlibrary_name: jaxeeg\ntags:\n- eeg\n- jax\n---\n"


def readme_for(cards: Sequence[ModelCard], earlier: str | None) -> str:
    """All that the user wrote in the `earlier` text is kept."""
    section = f"{_BEGIN}\n{_description(cards)}\n{_END}"
    text, count = _SECTION.subn(lambda _: section, _FRONT_MATTER if earlier is None else earlier, count=1)
    return text if count else f"{text.rstrip()}\n\n{section}\n"


def _description(cards: Sequence[ModelCard]) -> str:
    card, steps = cards[0], cards[0].preprocessing.model_dump(exclude={"channels"})
    steps["standardize_rate"] *= steps["standardize"]
    trained = {person for own in cards for person in own.labelled.people}
    pretrained = {person for own in cards for person in own.pretrained_on.people}
    facts = {
        "Model": _listed([card.model]) + (f", with {counted(len(cards), 'set')} of weights" if cards[1:] else ""),
        "Classes": _listed(card.classes),
        "Predicts": _number(cards) if card.target == "number" else "",
        "Channels": _listed(card.channels) or "any",
        "Window": f"{card.samples / card.preprocessing.sfreq:g} s",
        "Preprocessing": ", ".join(key if value is True else f"{key} {value}" for key, value in steps.items() if value),
        "Trained on the labels of": _whom(trained),
        "Pretrained on": _whom(pretrained),
    }
    if origin := card.published:
        facts["Derived from"] = _text(f"{origin.title}, which was pretrained on {origin.pretraining}")
        facts["Licence of those weights"] = _text(origin.licence)
    call = "predict" if card.is_tuned else "embed"
    return "\n".join(
        [
            f"# An EEG {'model' if card.is_tuned else 'encoder'} for jaxeeg\n",
            *(f"- **{name}**: {value}" for name, value in facts.items() if value),
            "\nIt reads recordings and preprocesses them itself. Give its folder, or its name on the Hub:\n",
            f'```python\nimport jaxeeg\n\njaxeeg.load("hf://ORG/REPO").{call}("recording.edf")\n```\n',
            "`config.json` lists the ids of the people whose recordings shaped the weights, so that jaxeeg can warn "
            "when a test set holds them.",
        ]
    )


def _number(cards: Sequence[ModelCard]) -> str:
    labels, state = cards[0].labels, cards[0].target_state
    name = cards[0].task or labels.column or labels.attribute
    what = f"a number, {_text(name)}," if name else "a number"
    return (
        f"{what} whose mean in training was {state['mean']:.4g}, with a standard deviation of {state['deviation']:.4g}"
    )


def _whom(persons: set[str]) -> str:
    corpora = sorted({person.partition("/")[0] for person in persons})
    return f"{people(len(persons))} of {_listed(corpora)}" if persons else ""


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(_text, names))


def _text(text: str) -> str:
    """With all that Markdown or HTML would act on as character references."""
    return re.sub(r"[^\w ,.;'/-]|(?<![^\W_])_|_(?![^\W_])", lambda found: f"&#{ord(found[0])};", text)
