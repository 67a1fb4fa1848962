"""Every network by name, with what it needs of its input."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from flax import nnx

from jaxeeg.errors import unknown_name
from jaxeeg.models.atcnet import ATCNet, ATCNetSettings
from jaxeeg.models.biot import BIOT, BIOTSettings
from jaxeeg.models.biot import SFREQ as BIOT_SFREQ
from jaxeeg.models.contract import InputSpec, Network
from jaxeeg.models.eegnet import EEGNet, EEGNetSettings, EEGTCNet, EEGTCNetSettings, TCNetFusion, TCNetFusionSettings
from jaxeeg.models.shallow import TSLD, Conformer, ConformerSettings, ShallowConvNet, ShallowSettings, TSLDSettings
from jaxeeg.models.sparcnet import SPaRCNet, SPaRCNetSettings
from jaxeeg.models.spectrogram_cnn import (
    FFCL,
    CNNTransformer,
    CNNTransformerSettings,
    ContraWR,
    ContraWRSettings,
    FFCLSettings,
)
from jaxeeg.models.st_transformer import STTransformer, STTransformerSettings
from jaxeeg.models.tsp import settings as tsp
from jaxeeg.models.tsp.classifier import TSPClassifier
from jaxeeg.models.tsp.settings import TSPSettings
from jaxeeg.settings import Settings


@dataclass(frozen=True)
class Registered:
    network: Callable[[InputSpec, Any, nnx.Rngs], Network]  # a Network subclass, which takes an instance of `settings`
    settings: type[Settings]
    # What the caller divides by: one amplitude for the training set, or each channel's 95th percentile of |signal|.
    scaling: Literal["global", "percentile"] = "global"
    piece: float | None = None  # seconds that each percentile covers; None is the whole window
    sfreq: float | None = None  # the only rate that it works at; None is any
    any_montage: bool = False  # its weights do not depend on the channels
    takes_case: bool = False


NETWORKS: dict[str, Registered] = {
    "tsp": Registered(
        TSPClassifier, TSPSettings, "percentile", tsp.SAMPLES / tsp.SFREQ, tsp.SFREQ, any_montage=True, takes_case=True
    ),
    "eegnet": Registered(EEGNet, EEGNetSettings, takes_case=True),
    "eeg-tcnet": Registered(EEGTCNet, EEGTCNetSettings, takes_case=True),
    "tcnet-fusion": Registered(TCNetFusion, TCNetFusionSettings, takes_case=True),
    "shallow": Registered(ShallowConvNet, ShallowSettings),
    "atcnet": Registered(ATCNet, ATCNetSettings),
    "conformer": Registered(Conformer, ConformerSettings),
    "tsld": Registered(TSLD, TSLDSettings),
    "biot": Registered(BIOT, BIOTSettings, scaling="percentile", sfreq=BIOT_SFREQ),
    "sparcnet": Registered(SPaRCNet, SPaRCNetSettings, scaling="percentile"),
    "contrawr": Registered(ContraWR, ContraWRSettings, scaling="percentile"),
    "cnn-transformer": Registered(CNNTransformer, CNNTransformerSettings, scaling="percentile"),
    "ffcl": Registered(FFCL, FFCLSettings, scaling="percentile"),
    "st-transformer": Registered(STTransformer, STTransformerSettings, scaling="percentile"),
}


def registered(name: str) -> Registered:
    if name not in NETWORKS:
        raise unknown_name("model", name, NETWORKS)
    return NETWORKS[name]
