"""The `spell chart` stage."""

from pathlib import Path

from jaxeeg.errors import InputError
from jaxeeg.methods.speller.data.codebook import Codebook, write_codebook
from jaxeeg.system import files

_PICTURES = ("pdf", "svg", "png")


def write_chart(codebook: Codebook, out: Path) -> None:
    """A page to print or, as `.csv`, a codebook file to edit."""
    kind = out.suffix.lower().removeprefix(".")
    if kind not in (*_PICTURES, "csv") or out.is_dir():
        raise InputError(
            f"--out {out} is not a kind of file that a chart can be. Name a .pdf, .svg, .png or .csv file."
        )
    if kind == "csv":
        write_codebook(out, codebook)
        return
    from jaxeeg.methods.speller.report import codebook_chart

    with files.replacing(out) as temporary:
        codebook_chart(codebook).savefig(temporary, format=kind, dpi=200)
