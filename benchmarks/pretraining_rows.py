"""Pretraining beside the same model in PyTorch (`torch_tsp.py`, `torch_wave.py`), from the store to the update.

In each round all sides train on the same windows with the same number of visible channels.
"""

import functools
import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from common import MIXTURE, mixture, write_noise
from harness import KEEP_FREED_MEMORY, Comparison, Figures, Lap, Row, Side, torch_device

BATCH = {"paper": 64, "small": 32, "wave-small": 32}
STEPS = {"paper": 4, "small": 60, "wave-small": 40}  # in a round
PEAK_SIZE = 2048
MEMORY_TARGET = 1.2


def write_stores(model: str, folder: Path) -> None:
    from jaxeeg.data.store.writing import prepare_store
    from jaxeeg.models.tsp.sites import SITES

    (folder / "sites.json").write_text(json.dumps(list(SITES.values())))  # so that the peer need not import JAX
    if model == "paper":
        (folder / "noise").mkdir()
        sources = [write_noise(folder / "noise", files=8, seconds=120)]
    else:
        sources = mixture(folder)
    config = configured(model, sources)
    (folder / "settings.json").write_text(config.model_dump_json())
    for source in sources:
        prepare_store(source, folder / "stores" / source.name, config.read, config.preprocessing)


def configured(model: str, data: list[Path], precision: str | None = None) -> Any:
    from jaxeeg.jobs.pretrain.config import pretrain_config

    settings = {"model": model, "data": list(map(str, data)), "batch_size": BATCH[model], "validation": {"share": 0}}
    return pretrain_config(None, {**settings, "steps": 100_000, **({"precision": precision} if precision else {})})


def stored_records(folder: Path) -> list[Any]:
    from jaxeeg.data.store.reading import open_store

    return [record for store in sorted(folder.glob("stores/*")) for record in open_store(store).records]


def plain_settings(folder: Path) -> Any:
    """For the peer, whose memory must not include JAX's, as it would if it read a recipe."""
    return json.loads((folder / "settings.json").read_text(), object_hook=lambda table: SimpleNamespace(**table))


def ours(model: str, precision: str | None, folder: Path, lap: Lap) -> None:
    import jax
    import jax.numpy as jnp

    from jaxeeg.jobs.pretrain.run import pretraining_step
    from jaxeeg.jobs.pretrain.task import PretrainingTask
    from jaxeeg.training.devices import hosts
    from jaxeeg.training.loop import train

    hosts.start()
    config, records = configured(model, sorted(folder.glob("stores/*")), precision), stored_records(folder)
    square = jnp.ones((PEAK_SIZE, PEAK_SIZE), config.precision)
    peak = peak_gflops(lambda: jax.block_until_ready(jnp.dot(square, square, preferred_element_type=jnp.float32)))

    class Timed(PretrainingTask):
        def should_validate(self, step: int) -> bool:
            return step % STEPS[model] == 0

        def validate(self, step: int, state: Any) -> list[Any]:
            if step == STEPS[model]:  # the warm-up ends, and may not have met every shape
                for shape in self.mixture.shapes:
                    self.executable(shape)
            elif model == "paper":
                drawn = map(self.mixture.draw, range(step - STEPS[model], step))
                work.append(BATCH[model] * block_flops(config.network, drawn))
            lap(STEPS[model] * BATCH[model], precision=config.precision, peak_gflops=peak, block_flops=work)
            return []

    train_step, work = pretraining_step(config), []
    train(
        train_step, Timed(config, records, train_step), lambda: train_step.initial_state(config.seed), config.log_every
    )


def peer_network(model: str, config: Any, folder: Path, is_compiled: bool) -> Any:
    import torch
    import torch_tsp
    import torch_wave

    torch.compiler.config.recompile_limit = 32
    if model.startswith("wave"):
        return torch_wave.Pretrainer(config.network, config.objective, is_compiled).to(torch_device())
    sites = torch.tensor(json.loads((folder / "sites.json").read_text())) / 1000
    network = torch_tsp.Pretrainer(config.network, sites).to(torch_device())
    if is_compiled:  # the number of visible channels changes from step to step
        for part in (*network.encoder.transformer.blocks, *network.decoder.blocks, network.describer):
            if part is not None:
                part.compile(dynamic=True)
    return network


def pytorch(
    model: str, precision: str, folder: Path, lap: Lap, *, is_compiled: bool = False, blocks_alone: bool = False
) -> None:
    warnings.simplefilter("ignore")
    import torch
    import torch_tsp

    config, records = plain_settings(folder), stored_records(folder)
    device, mixed = torch_device(), precision == "bfloat16"
    network = peer_network(model, config, folder, is_compiled)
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
                loss = network(torch_tsp.Window(*(part.to(device, non_blocking=True) for part in batch)))
            if isinstance(loss, tuple):
                loss = config.objective.spatial_weight * loss[0] + config.objective.temporal_weight * loss[1]
            yield update(loss)

    def block_steps() -> Any:
        tokens = torch.randn(BATCH[model], len(records[0].montage.channels), config.network.width, device=device)
        for draw in draws(config, records):
            with autocast():
                outputs = network.encoder.transformer(tokens[:, : draw.visible + 1]), network.decoder(tokens)
            yield update(sum((output * tokens[:, : output.shape[1]]).mean() for output in outputs))

    for step, _ in enumerate(block_steps() if blocks_alone else whole_steps(), start=1):
        if step % STEPS[model] == 0:
            assert "jax" not in sys.modules, "the peer's memory would include JAX"
            lap(STEPS[model] * BATCH[model], precision=precision, peak_gflops=peak)


def draws(config: Any, records: list[Any]) -> Any:
    """The windows and visible counts of our steps, in order."""
    from jaxeeg.data.pretraining.mixture import Mixture, corpus_shares, pools_of
    from jaxeeg.data.settings import Masking

    pools = pools_of(records)
    mixture = Mixture(
        pools,
        shares=corpus_shares(pools, vars(config.mixture.weights), config.mixture.temperature),
        masking=Masking(**vars(config.masking)),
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


def peer_side(name: str, model: str, precision: str, **options: bool) -> Side:
    return Side(name, functools.partial(pytorch, model, precision, **options), "torch", KEEP_FREED_MEMORY)


def small_row(name: str, model: str, title: str) -> Row:
    work = f"{title} on {MIXTURE}, batch {BATCH[model]}"
    return Row(
        name,
        unit="windows",
        sides=[
            our_side("jaxeeg", model, None),
            peer_side("PyTorch", model, "float32"),
            peer_side("PyTorch, compiled", model, "float32", is_compiled=True),
        ],
        comparisons=[
            Comparison(work, "jaxeeg", "PyTorch", 2, MEMORY_TARGET),
            Comparison("The same", "jaxeeg", "PyTorch, compiled", 2),
        ],
        rounds=4,
        write_data=functools.partial(write_stores, model),
    )


PAPER = f"TSP `paper`, 19 channels, batch {BATCH['paper']}"
ROWS = [
    Row(
        "tsp-paper",
        unit="windows",
        sides=[
            our_side("jaxeeg, bfloat16", "paper", None),
            our_side("jaxeeg, float32", "paper", "float32"),
            peer_side("PyTorch, bfloat16", "paper", "bfloat16"),
            peer_side("PyTorch, float32", "paper", "float32"),
            peer_side("PyTorch, float32, compiled", "paper", "float32", is_compiled=True),
            peer_side("PyTorch's blocks alone, float32", "paper", "float32", blocks_alone=True),
        ],
        comparisons=[
            Comparison(f"{PAPER}, float32", "jaxeeg, float32", "PyTorch, float32", 1.1, MEMORY_TARGET),
            Comparison("The same", "jaxeeg, float32", "PyTorch, float32, compiled", 1.1),
            Comparison("The same in its default mixed precision", "jaxeeg, bfloat16", "PyTorch, float32", 1.5),
            Comparison("The same", "jaxeeg, bfloat16", "PyTorch, bfloat16", 1.5, MEMORY_TARGET),
            Comparison("The same", "jaxeeg, bfloat16", "PyTorch's blocks alone, float32", 1.5),
        ],
        rounds=4,
        write_data=functools.partial(write_stores, "paper"),
        remark=share_of_peak,
    ),
    small_row("tsp-small", "small", "TSP `small`"),
    small_row("wave-small", "wave-small", "`wave-small`"),
]
