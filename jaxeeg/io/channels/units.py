"""Amplitude units, in the spellings that files use."""

import re
import unicodedata

from jaxeeg.errors import InputError

PLAUSIBLE_MICROVOLTS = (0.5, 1000.0)  # standard deviation of a typical channel over a few seconds

_PREFIXES = {
    1e-3: ("n", "nano", "н"),
    # The last five are a micro sign in Shift JIS, GBK, DOS or UTF-8 bytes, decoded as Latin-1.
    1.0: ("u", "μ", "mu", "mc", "mic", "micro", "mikro", "мк", "\x83Ê", "¦Ì", "æ", "Âµ", "Î¼"),
    1e3: ("m", "milli", "mili", "м"),
    1e6: ("",),
}
_VOLTS = ("v", "volt", "volts", "в")
_LOST_MICRO_SIGN = re.compile(r"\s*[.?_\ufffd]{1,2}v\s*", re.IGNORECASE)
_UNSTATED = {"", "na", "n/a", "none", "nan", "unknown", "?", "."}
_OTHER_QUANTITIES = re.compile(
    r"%|°.?|deg.*|[cfkg]|celsius|[muμ]?s|[muμ]?siemens|bpm|hz|mmhg|cmh2o|mbar|k?ohms?|k?ω|bool(ean)?|mg|m/s.*|[fpμu]?t"
)


def _folded(unit: str) -> str:
    return re.sub(r"[\s\x00()\[\]-]", "", unicodedata.normalize("NFKC", unit).casefold())


_MICROVOLTS = {
    _folded(prefix + volt): factor for factor, prefixes in _PREFIXES.items() for prefix in prefixes for volt in _VOLTS
}


def microvolts_per(unit: str) -> float | None:
    """How many microvolts one `unit` is, or None if it is not a spelling of nV, µV, mV or V."""
    return _MICROVOLTS.get(_folded(unit))


def may_be_voltage(unit: str) -> bool:
    """Also true where no unit is stated, and for `.V` or the like: software that writes ASCII leaves that of `µV`."""
    return _folded(unit) in _MICROVOLTS or _folded(unit) in _UNSTATED or _LOST_MICRO_SIGN.fullmatch(unit) is not None


def is_other_quantity(unit: str) -> bool:
    """Whether the unit measures something that is certainly no voltage, such as temperature."""
    return _OTHER_QUANTITIES.fullmatch(_folded(unit)) is not None


def option_microvolts(unit: str) -> float:
    """The factor for a unit that the user typed."""
    factor = microvolts_per(unit)
    if factor is None:
        raise InputError(f"Unknown unit {unit!r}. Pass --unit nV, uV, mV or V.")
    return factor
