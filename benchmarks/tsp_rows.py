"""TSP pretraining beside the same model in PyTorch (`torch_tsp.py`), from the store to the optimiser's update.

In each round all sides train on the same windows with the same number of visible channels. The `small` row uses the six
open corpora if JAXEEG_REAL_DATA names the folder that holds them, and simulated recordings otherwise.
"""

import functools
import itertools
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import write_noise
from harness import KEEP_FREED_MEMORY, Comparison, Figures, Lap, Row, Side, torch_device

BATCH = {"paper": 64, "small": 32}
STEPS = {"paper": 3, "small": 60}  # in a round
CORPORA = ("eegmmidb", "eegmat", "adhd_children", "sam40", "ssvep_exoskeleton", "muse")
REAL_DATA = os.environ.get("JAXEEG_REAL_DATA")
PEAK_SIZE = 2048


def write_stores(model: str, folder: Path) -> None:
    from jaxeeg.data.simulate import CAPS, simulate_corpus
    from jaxeeg.data.store.writing import prepare_store
    from jaxeeg.models.tsp.sites import SITES

    (folder / "sites.json").write_text(json.dumps(list(SITES.values())))  # so that the peer need not import JAX
    if model == "paper":
        (folder / "noise").mkdir()
        sources = [write_noise(folder / "noise", files=8, seconds=120)]
    elif REAL_DATA:
        sources = [Path(REAL_DATA, name) for name in CORPORA]
    else:
        sources = [simulate_corpus(folder / name, cap, people=4, seconds=120, seed=0) for name, cap in CAPS.items()]
    config = configured(model, sources)
    for source in sources:
        prepare_store(source, folder / "stores" / source.name, config.read, config.preprocessing)


def configured(model: str, data: list[Path], precision: str | None = None) -> Any:
    from jaxeeg.jobs.pretrain.config import pretrain_config

    settings = {"model": model, "data": list(map(str, data)), "batch_size": BATCH[model], "validation": {"share": 0}}
    return pretrain_config(None, {**settings, "steps": 100_000, **({"precision": precision} if precision else {})})


def opened(model: str, precision: str | None, folder: Path) -> tuple[Any, list[Any]]:
    """The settings, and the recordings."""
    from jaxeeg.data.store.reading import open_store

    stores = sorted((folder / "stores").iterdir())
    return configured(model, stores, precision), [record for store in stores for record in open_store(store).records]


def ours(model: str, precision: str | None, folder: Path, lap: Lap) -> None:
    import jax
    import jax.numpy as jnp

    from jaxeeg.jobs.pretrain.run import pretraining_step
    from jaxeeg.jobs.pretrain.task import PretrainingTask
    from jaxeeg.training.devices import hosts
    from jaxeeg.training.loop import train

    hosts.start()
    config, records = opened(model, precision, folder)
    square = jnp.ones((PEAK_SIZE, PEAK_SIZE), config.precision)
    peak = peak_gflops(lambda: jax.block_until_ready(jnp.dot(square, square, preferred_element_type=jnp.float32)))

    class Timed(PretrainingTask):
        def should_validate(self, step: int) -> bool:
            return step % STEPS[model] == 0

        def validate(self, step: int, state: Any) -> list[Any]:
            flops = BATCH[model] * block_flops(config.network, map(self.mixture.draw, range(step - STEPS[model], step)))
            work.append(flops)
            lap(STEPS[model] * BATCH[model], precision=config.precision, peak_gflops=peak, block_flops=work[1:])
            return []

    train_step, work = pretraining_step(config), []
    train(
        train_step, Timed(config, records, train_step), lambda: train_step.initial_state(config.seed), config.log_every
    )


def pytorch(model: str, precision: str | None, folder: Path, lap: Lap, *, blocks_alone: bool = False) -> None:
    import torch
    import torch_tsp

    config, records = opened(model, precision, folder)
    device, mixed = torch_device(), config.precision == "bfloat16"
    network = torch_tsp.Pretrainer(
        config.network, torch.tensor(json.loads((folder / "sites.json").read_text())) / 1000
    ).to(device)
    if device != "cpu":  # on CPU, compiling gained nothing
        for block in (*network.encoder.transformer.blocks, *network.decoder.blocks):
            block.compile(dynamic=True)
    autocast = functools.partial(torch.autocast, device, torch.bfloat16, enabled=mixed)
    trained = [weight for weight in network.parameters() if weight.requires_grad]
    groups = [
        {"params": [weight for weight in trained if weight.ndim > 1], "weight_decay": config.optimizer.weight_decay},
        {"params": [weight for weight in trained if weight.ndim <= 1], "weight_decay": 0},
    ]
    optimizer = torch.optim.AdamW(groups, config.optimizer.learning_rate, fused=True)

    square = torch.ones(PEAK_SIZE, PEAK_SIZE, device=device)
    with autocast(), torch.no_grad():
        layer = torch_tsp.Linear(PEAK_SIZE, PEAK_SIZE, device=device)
        peak = peak_gflops(lambda: layer(square)[0, 0].item())

    def update(loss: torch.Tensor) -> None:
        loss.backward()
        torch.nn.utils.clip_grad_norm_(trained, config.optimizer.clip_norm, foreach=True)
        optimizer.step()
        optimizer.zero_grad()

    def whole_steps() -> Any:
        keys = ([(*window, draw.visible) for window in draw.windows] for draw in draws(config, records))
        workers = 0 if device == "cpu" else 8  # on CPU they would take the cores from the step
        windows = torch_tsp.Windows(config.preprocessing.sfreq)
        loader = torch.utils.data.DataLoader(windows, batch_sampler=keys, num_workers=workers, pin_memory=workers > 0)
        for batch in loader:
            with autocast():
                spatial, temporal = network(torch_tsp.Window(*(part.to(device, non_blocking=True) for part in batch)))
            yield update(config.objective.spatial_weight * spatial + config.objective.temporal_weight * temporal)

    def block_steps() -> Any:
        tokens = torch.randn(BATCH[model], len(records[0].montage.channels), config.network.width, device=device)
        for draw in draws(config, records):
            with autocast():
                outputs = network.encoder.transformer(tokens[:, : draw.visible + 1]), network.decoder(tokens)
            yield update(sum((output * tokens[:, : output.shape[1]]).mean() for output in outputs))

    for step, _ in enumerate(block_steps() if blocks_alone else whole_steps(), start=1):
        if step % STEPS[model] == 0:
            lap(STEPS[model] * BATCH[model], precision=config.precision, peak_gflops=peak)


def draws(config: Any, records: list[Any]) -> Any:
    """The windows and visible counts of our steps, in order."""
    from jaxeeg.data.pretraining.mixture import Mixture, corpus_shares, pools_of

    pools = pools_of(records)
    mixture = Mixture(
        pools,
        shares=corpus_shares(pools, config.mixture.weights, config.mixture.temperature),
        masking=config.masking,
        batch_size=config.batch_size,
        sfreq=config.preprocessing.sfreq,
        seed=config.seed,
    )
    return map(mixture.draw, itertools.count())


def block_flops(network: Any, steps: Any) -> float:
    """Of the blocks' dense layers in both passes, without padding, for a window of each step."""
    tokens = sum(
        network.encoder_layers * (draw.visible + 1) + network.decoder_layers * len(draw.pool.montage.channels)
        for draw in steps
    )
    return 6.0 * tokens * (4 + 2 * network.feed_forward) * network.width**2


def peak_gflops(multiply: Callable[[], object]) -> float:
    """The best of a few products of two square matrices."""
    seconds = []
    for _ in range(6):
        began = time.perf_counter()
        multiply()
        seconds.append(time.perf_counter() - began)
    return 2 * PEAK_SIZE**3 / min(seconds) / 1e9


def share_of_peak(sides: dict[str, Figures]) -> str:
    parts = []
    for precision in ("float32", "bfloat16"):
        pair = [sides[f"{library}, {precision}"] for library in ("jaxeeg", "PyTorch")]
        peak, flops = max(side["notes"]["peak_gflops"] for side in pair), sum(pair[0]["notes"]["block_flops"])
        shares = [flops / sum(lap["seconds"] for lap in side["rounds"]) / (peak * 1e9) for side in pair]
        parts.append(f"{shares[0]:.0%} (PyTorch {shares[1]:.0%}) of {peak:,.0f} GFLOP/s in {precision}")
    return (
        f"TSP `paper` reaches {' and '.join(parts)}. That counts the blocks' dense layers without padding, against "
        f"either library's best product of two {PEAK_SIZE:,}-square matrices."
    )


def our_side(name: str, model: str, precision: str | None) -> Side:
    return Side(name, functools.partial(ours, model, precision), "jax")


def peer_side(name: str, model: str, precision: str | None, **options: bool) -> Side:
    return Side(name, functools.partial(pytorch, model, precision, **options), "torch", KEEP_FREED_MEMORY)


PAPER = f"TSP `paper`, 19 channels, batch {BATCH['paper']}"
SMALL = f"TSP `small` on {'the six open corpora' if REAL_DATA else 'simulated recordings'}, batch {BATCH['small']}"
ROWS = [
    Row(
        "tsp-paper",
        unit="windows",
        sides=[
            our_side("jaxeeg, bfloat16", "paper", None),
            our_side("jaxeeg, float32", "paper", "float32"),
            peer_side("PyTorch, bfloat16", "paper", "bfloat16"),
            peer_side("PyTorch, float32", "paper", "float32"),
            peer_side("PyTorch's blocks alone, float32", "paper", "float32", blocks_alone=True),
        ],
        comparisons=[
            Comparison(f"{PAPER}, default (mixed precision)", "jaxeeg, bfloat16", "PyTorch, float32", 1.5),
            Comparison(
                f"{PAPER}, default (mixed precision)", "jaxeeg, bfloat16", "PyTorch's blocks alone, float32", 1.2
            ),
            Comparison(f"{PAPER}, float32", "jaxeeg, float32", "PyTorch, float32", 1),
            Comparison(f"{PAPER}, bfloat16", "jaxeeg, bfloat16", "PyTorch, bfloat16", 1),
        ],
        rounds=4,
        write_data=functools.partial(write_stores, "paper"),
        remark=share_of_peak,
    ),
    Row(
        "tsp-small",
        unit="windows",
        sides=[our_side("jaxeeg", "small", None), peer_side("PyTorch", "small", None)],
        comparisons=[Comparison(SMALL, "jaxeeg", "PyTorch", 3)],
        rounds=4,
        write_data=functools.partial(write_stores, "small"),
    ),
]
