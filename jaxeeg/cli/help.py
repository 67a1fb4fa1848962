"""How `--help` is laid out: commands and flags in groups, the few that matter first, and an example."""

from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup


class Page(NamedTuple):
    example: str  # the arguments after the command's name
    main: str  # the flags to show first, in this order


PAGES = {
    "demo": Page("--out jaxeeg-demo", "--out --data"),
    "inspect": Page("recordings/", "--json"),
    "download": Page("eegmmidb --subjects 1-16 --runs 4,8,12 --out eegmmidb", "--out --subjects --runs"),
    "prepare": Page("recordings/ --out store --set preprocessing.notch=50", "--out"),
    "pretrain": Page("--data recordings/ --out runs/encoder", "--data --out --model --steps --dry-run"),
    "finetune": Page("--data labels.csv --split subject:5 --out runs/first", "--data --out --model --from --split"),
    "study": Page("finetune/open-tasks.toml --out runs/study", "--out --dry-run"),
    "predict": Page("runs/first new.edf --out predictions.csv", "--out --stride"),
    "evaluate": Page("runs/first runs/second --data other-labels.csv --out runs/compared", "--data --out"),
    "embed": Page("runs/encoder recordings/ --out embeddings.npz", "--out --stride"),
    "explain": Page("runs/first labels.csv --out runs/explained", "--out"),
    "report": Page("runs/first runs/second --out comparison.html", "--out"),
    "export": Page("runs/first --out my-model", "--out"),
    "select": Page("--data eegmmidb --out runs/selection", "--data --out"),
    "describe": Page(
        '--data recordings/ --task "imagined hand movement" --provider openai --model NAME --out descriptions',
        "--out --data --electrodes --task --provider --model",
    ),
    "simulate": Page("--out sessions", "--out --text"),
    "train": Page("--data sessions --out runs/speller", "--data --out"),
    "decode": Page("runs/speller new-session.edf", "--top --json"),
    "chart": Page("--out chart.pdf", "--out --codebook"),
}
COMMAND_GROUPS = {
    "Start here": "demo inspect finetune predict",
    "Pretrain": "pretrain prepare download",
    "Use and compare models": "evaluate embed explain report export study",
    "Methods from single papers": "select describe spell",
}
# A command's flags that are neither main ones nor named here come between the two.
_FLAG_GROUPS = {
    "Training": "--epochs --batch-size --seed --seeds --precision --checkpoint-every --log-every --profile",
    "Reading files": "--sfreq --channels --unit --montage --corpus --strict",
    "Other": "--set --recipe --trust-code --help",
}


def grouped_flags(command: Any, parameters: list[Any]) -> dict[str, list[Any]]:
    """The arguments and flags under their headings, in the order to show them."""
    flags = {max(own.opts, key=len): own for own in parameters if own.param_type_name == "option"}
    main = [flags.pop(name) for name in PAGES[command.name].main.split()]
    is_training = "--precision" in flags  # elsewhere, a batch size or a seed is not about training
    shared = {
        title: [flags.pop(name) for name in names.split() if name in flags]
        for title, names in _FLAG_GROUPS.items()
        if is_training or title != "Training"
    }
    arguments = [own for own in parameters if own.param_type_name == "argument"]
    groups = {"Arguments": arguments, "Main options": main, "More options": list(flags.values()), **shared}
    return {title: own for title, own in groups.items() if own}


class Command(TyperCommand):
    def get_short_help_str(self, limit: int = 45) -> str:
        return summary(self)  # by default a list of commands cuts it short

    def format_options(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Example"):  # unwrapped, so that it can be copied
            formatter.write(f"  {ctx.command_path} {PAGES[str(self.name)].example}\n")
        for title, parameters in grouped_flags(self, self.get_params(ctx)).items():
            with formatter.section(title):
                formatter.write_dl([_row(parameter, ctx) for parameter in parameters])


def _row(parameter: Any, ctx: Any) -> tuple[str, str]:
    name, meaning = parameter.get_help_record(ctx)
    # Typer adds an argument's Python type, which tells a user nothing.
    return parameter.metavar if parameter.param_type_name == "argument" else name, meaning


class Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in COMMAND_GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(8), summary(self.commands[name])) for name in names.split()])
        formatter.write_paragraph()
        formatter.write_text(f"`{ctx.command_path} COMMAND --help` shows a command's options and an example.")


def summary(command: Any) -> str:
    return command.help.partition("\n")[0]
