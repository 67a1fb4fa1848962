"""From each window's probabilities to a ranking of the characters."""

from typing import NamedTuple

import numpy as np

from jaxeeg.methods.speller.data.crops import Crops
from jaxeeg.methods.speller.data.scheme import Pooling, Scheme
from jaxeeg.targets.classes import by_head

_LEAST = 1e-38  # about where a float32 softmax gives 0


class Verdicts(NamedTuple):
    """A row per trial. Those of trials with an unheard stage mean nothing."""

    ranking: np.ndarray  # (trials, characters): rows of the codebook, best first
    shares: np.ndarray  # (trials, characters): the product over the stages of the pooled probability
    classes: np.ndarray  # (trials, stages, heads): what each head chose in each stage


def vote(probabilities: np.ndarray, crops: Crops, rows: np.ndarray, scheme: Scheme) -> Verdicts:
    """`probabilities` is (rows, classes of all heads). A window comes in `rows` once for each model that votes."""
    places = crops.examples.trials[rows], crops.stages[rows]
    shape = len(crops.trials), len(scheme.stages)
    heads = by_head(probabilities, tuple(map(len, scheme.heads)))
    tallies = [(_pooled(head, places, shape, scheme.pooling), _pooled(head, places, shape, "mean")) for head in heads]
    classes = np.stack([_best_first(*tally)[..., 0] for tally in tallies], axis=-1)

    weights, sums = tallies[0]
    codes = np.s_[:, np.arange(shape[1]), scheme.targets[..., 0]]  # gives (trials, characters, stages)
    # Whole counts multiply exactly, so equal shares of the votes do tie.
    products, totals = weights[codes].prod(-1), weights.sum(-1).prod(-1, keepdims=True)
    shares = products / np.where(totals > 0, totals, 1)
    return Verdicts(_best_first(products, np.log(np.maximum(sums[codes], 1e-300)).sum(-1)), shares, classes)


def _pooled(
    probabilities: np.ndarray, places: tuple[np.ndarray, np.ndarray], shape: tuple[int, int], pooling: Pooling
) -> np.ndarray:
    """(windows, classes) -> (trials, stages, classes), in proportion to each class's probability in that stage."""
    weights = np.zeros((*shape, probabilities.shape[1]))
    match pooling:
        case "votes":
            np.add.at(weights, (*places, probabilities.argmax(1)), 1)
        case "mean":
            np.add.at(weights, places, probabilities)
        case "geometric":
            windows = np.zeros((*shape, 1))
            np.add.at(windows, places, 1)
            np.add.at(weights, places, np.log(np.maximum(probabilities.astype(float), _LEAST)))
            weights = np.exp(weights / np.maximum(windows, 1))
        case "max":
            np.maximum.at(weights, places, probabilities)
    return weights


def _best_first(weights: np.ndarray, tie_breaker: np.ndarray) -> np.ndarray:
    return np.lexsort((-tie_breaker, -weights), axis=-1)
