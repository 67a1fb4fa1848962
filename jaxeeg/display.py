"""What a notebook shows: tables of facts, rows of results, and progress bars."""

import html
import sys
import time
from collections.abc import Mapping
from typing import Any

_REDRAW_SECONDS = 0.25


def facts_html(title: str, facts: Mapping[str, str]) -> str:
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    rows = (f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>" for name, text in facts.items())
    return f"<p><b>{html.escape(title)}</b></p><table>{''.join(rows)}</table>"


class Rows(list[dict[str, Any]]):
    """A list of dictionaries that a prompt or a notebook shows as a table."""

    __str__ = list.__repr__  # programs that print it get what a plain list gives

    def __repr__(self) -> str:
        return self._table().to_string(index=False, max_rows=60) if self else "[]"

    def _repr_html_(self) -> str:
        return self._table().to_html(index=False, max_rows=60, border=0)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # so that what users save does not name this class

    def _table(self) -> Any:
        import pandas as pd

        return pd.DataFrame(list(self)).round(3)


def is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class NotebookBar:
    """Plain HTML that is redrawn in place, so that it needs no widget extension."""

    def __init__(self, title: str, total: int, done: int) -> None:
        from IPython.display import display

        self._title, self._total, self._state = title, total, (done, f"{done}/{total}")
        self._handle = display(self._content(), raw=True, display_id=True)
        self._drawn_at = time.monotonic()

    def update(self, done: int, status: str) -> None:
        self._state = done, status
        if time.monotonic() - self._drawn_at >= _REDRAW_SECONDS:
            self.draw()

    def draw(self) -> None:
        self._drawn_at = time.monotonic()
        self._handle.update(self._content(), raw=True)

    def _content(self) -> dict[str, str]:
        done, status = self._state
        bar = f'<progress value="{done}" max="{max(self._total, 1)}"></progress>'
        return {
            "text/plain": f"{self._title} {status}",
            "text/html": f"<div>{html.escape(self._title)} {bar} {html.escape(status)}</div>",
        }
