"""The windows' spectra in two dimensions, as in the MI-CES paper's Figure 1. It needs the `umap` extra."""

import warnings
from typing import Any

import numpy as np

from jaxeeg.progress import log

MOST_WINDOWS = 4000  # more only cover each other, and from 4,096 UMAP compiles an approximate search as well
_NEIGHBOURS = 15


def window_maps(
    spectra: np.ndarray, groups: np.ndarray, labels: np.ndarray, kept: np.ndarray, seed: int
) -> list[dict[str, Any]] | None:
    """A map of all groups, if there are several, and one of the largest; None without UMAP, which sees no label.

    `spectra` is (windows, features), and the others are (windows,).
    """
    try:
        from umap import UMAP
    except ImportError as error:
        if error.name != "umap":  # installed, but numba may not go with this NumPy
            log.warning("The map is left out, because UMAP cannot be imported (%s). Install the extra again.", error)
        return None
    log.info("Mapping the windows with UMAP")
    names, owners, counts = np.unique(groups, return_inverse=True, return_counts=True)
    parts: dict[str | None, np.ndarray] = {None: np.arange(len(groups))} if len(names) > 1 else {}
    parts[str(names[counts.argmax()])] = np.flatnonzero(owners == counts.argmax())
    maps, rng = [], np.random.default_rng(seed)
    for name, every in parts.items():
        rows = np.sort(rng.permutation(every)[:MOST_WINDOWS])
        # The spectral start fails on a handful of windows.
        start = "spectral" if len(rows) > _NEIGHBOURS else "random"
        reducer = UMAP(n_neighbors=min(_NEIGHBOURS, len(rows) - 1), init=start, random_state=seed, n_jobs=1)
        with warnings.catch_warnings(action="ignore"):  # of its own workings, which a user cannot act on
            points = np.asarray(reducer.fit_transform(spectra[rows]), float)
        maps.append(
            {
                "group": name,
                "windows": len(every),
                "rows": rows.tolist(),
                "points": points.round(3).tolist(),
                "owners": owners[rows].tolist(),
                "labels": labels[rows].tolist(),
                "kept": kept[rows].tolist(),
            }
        )
    return maps
