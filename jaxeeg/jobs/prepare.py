"""The `prepare` job."""

import os
from pathlib import Path
from typing import Any

from jaxeeg.config import recipes
from jaxeeg.config.given import Given
from jaxeeg.data.opening import distinct_records, existing, reported
from jaxeeg.data.settings import StoreConfig
from jaxeeg.data.store.reading import is_store, open_store
from jaxeeg.data.store.writing import prepare_store
from jaxeeg.data.unused import in_preprocessing
from jaxeeg.errors import InputError
from jaxeeg.system import files


def prepare(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    recipe: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    shard: tuple[int, int] | None = None,
    **settings: Any,
) -> Path:
    """Filters and resamples a file, folder or manifest into a store at `out`, and returns its path.

    `settings` are `strict`, `read` and `preprocessing`; a training `recipe` can give them too. Run again, it redoes
    only what changed. `shard=(i, n)` does one n-th of the work, from i = 0; a last call without it joins the parts.
    """
    chosen = recipes.user_layer(None, settings)
    if recipe is not None:
        written = recipes.user_layer(recipe, {"data": source})
        chosen = recipes.merged({key: written[key] for key in StoreConfig.model_fields if key in written}, chosen)
    config = recipes.validated(StoreConfig, chosen, recipe)
    (source,), out = existing([os.fspath(source)]), Path(out)
    if shard is not None and not 0 <= shard[0] < shard[1]:
        raise InputError(f"There is no part {shard[0]} of {shard[1]}. Parts count from 0, so the last of 8 is 7/8.")
    if is_store(source):
        raise InputError(f"{source} is a store already. Give `prepare` the recordings, or give this to --data.")
    files.check_writable(out)
    given = Given({**settings, "data": source}, recipe)
    given.compare(config)
    given.warn(in_preprocessing(config.preprocessing))
    prepare_store(source, out, config.read, config.preprocessing, strict=config.strict, workers=workers, part=shard)
    if shard is None:
        distinct_records([reported(open_store(out), config.strict)])
    return out
