"""What a channel label means: which electrode it names, or that it is not EEG."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from jaxeeg.io.channels.electrodes import electrode_name
from jaxeeg.io.channels.units import microvolts_per

_EARS = frozenset({"A1", "A2", "M1", "M2"})
_USUAL_REFERENCES = _EARS | {"CPz", "FCz", "AFz"}
_REFERENCE_WORD = re.compile(
    r"v?ref(erence)?\d?|le|re|ar|av[eg]?|average|car|cle|cms|com|gnd|g2|org|lm|rm|le?ar|[lr]pa|linked.*|aa|[am]12"
    r"|\(?[am]1 ?[+,&/]? ?[am]2\)?(/2)?"
)
_PREFIX = re.compile(r"^(eeg|raw|pol)(?![a-z])[\s._:-]*|^eeg(?=[a-z]+\d*$)", re.IGNORECASE)
_SUFFIX = re.compile(r"[\s._-]+(eeg|raw)$", re.IGNORECASE)
_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:[(\[](?:in )?([^()\[\]]+)[)\]]|[\s_/]([^\s_/]+))")
_PAIR = re.compile(r"(.+?)[\s.]*[-–—−:_/\s][\s:-]*(.+)")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")

# Anywhere in a label, even inside a word: "VEOGu", "EKG1".
_OTHER_SIGNAL = re.compile(r"eog|ecg|ekg|emg|accel|gyro|timestamp|marker|trigger|batter|counter|quality|annotation")
# As a whole word of a label.
_OTHER_WORD = re.compile(
    r"[hv]eo[lru]?|[lr]oc|eye|eyes|blink|vpva|vnvb|hphl|hnhr|erbs|orb|mass|chin|leg|legs|heart|hr|ibi|pulse|ppg|bvp"
    r"|pleth|sp[o0]|sao|oxygen|resp\w*|breath\w*|thora?x?|chest|abdo?\w*|(air)?flow|nasal|snor\w*|gsr|eda|temp"
    r"|temperature|photic|bursts|suppr|aux|misc|bip|ergo?|dc|analog|digital|audio|mic|light|photo\w*|other|unused|used"
    r"|acc[xyz]?|gyr[xyz]?|mag[xyz]?|magnet\w*|imu|mot|motion|quat\w*|position"
    r"|status|trig|trg|mkr|stim?|stimulus|sync|events?|elements|comments?|notes?|cue"
    r"|time|times|date|datetime|clock|seconds|ms|index|idx|samples?|count|cnt|packet|package|sequence|frame|row"
    r"|sampling|serial|seq|pkt|pkg|ticks?|millis|micros|unix|utc|roll|pitch|yaw|resistance|poor"
    r"|unnamed|cq|eq|hsi|imp|impedance|interpolated|saturation|flag|bit|buffer|valid\w*|band|rssi"
    r"|pow|pm|delta|theta|alpha|beta|gamma|attention|meditation"
    r"|labels?|class|classes|target|condition|category|state|stage|task|trial|epoch|block|run|session|subject"
    r"|participant|patient|id|group|age|sex|gender|diagnosis|emotion|valence|arousal|response"
    r"|onset|offset|duration|latency|start|stop|end|code|score"
)
_OTHER_LABEL = re.compile(r"[agm]?[xyz]|t|ts|dt|bat|nr?|no|#|secs?|cm|cms|drl|gnd|ground|ref|reref|exg ?\d|[-.]+")
_TRIGGER = re.compile(
    r"status|trig(ger)?s?\d*|trg|stim(ulus)?|sti(014|101)?|markers?\d*|markervalueint|markerhardware|events?|elements"
    r"|(marker|trig(ger)?|trg|stim(ulus)?|event)(ch(an(nel)?)?|col(umn)?|codes?|id|name|value|in(put)?|line|port)\d*|annotations?"
    r"|(d|dig|digd|digital|ext|external|hw|hardware|ttl|wireless|serial|parallel|photo|audio|analog)trig(ger)?s?\d*"
    r"|trig(ger)?(events?|status|marker)|trg\d+|stimulations?|ttl(in(put)?)?\d*|(lpt|parallel)port|lpt\d?"
)
# Inputs that some labs wire to a trigger and others to something else, or that hold one bit of a code.
_INPUT = re.compile(
    r"events?markers?|(mark|mrk|event|stim)\d*|sti\d{3}|(di|din|dio|digi|dig(ital)?(in(put)?|io)?)\d*"
    r"|u(ppt|dio|trg)\d{3}|sync(in|pulse)?"
)


def canonical_name(label: str) -> str | None:
    """`Fp1` for `EEG FP1-REF`, `Fp1-F7` for a bipolar pair, and None for anything but known electrodes."""
    return canonical_names([label])[0]


def canonical_names(labels: Sequence[str]) -> list[str | None]:
    """Names for the labels of one file. Only together do they tell a shared reference from a bipolar pair."""
    parsed = [_electrodes(label) for label in labels]
    pairs = list({ends for ends in parsed if len(ends) == 2 and not _EARS.issuperset(ends)})
    seconds = Counter(second for _, second in pairs)
    shared = {second for second, count in seconds.items() if count >= 2 and count > 0.75 * len(pairs)}
    chained = sum(second not in _USUAL_REFERENCES | shared for _, second in pairs) > max(len(pairs) / 2, 2)
    references = set() if chained else shared | _USUAL_REFERENCES
    firsts = Counter(ends[0] for ends in set(parsed) if len(ends) == 2 and ends[1] in references)

    def name(ends: tuple[str, ...]) -> str | None:
        if not ends or (len(ends) == 2 and _EARS.issuperset(ends)):
            return None
        # C3-A1 beside C3-A2 keeps its reference, so that the two stay apart.
        return ends[0] if ends[-1] in references and firsts[ends[0]] == 1 else "-".join(ends)

    return [name(ends) for ends in parsed]


@functools.lru_cache(maxsize=8192)
def is_not_eeg(label: str) -> bool:
    """Whether the label names another signal, a trigger, a counter, a quality figure or a class."""
    ends = _electrodes(label)
    if ends:
        return len(ends) == 2 and _EARS.issuperset(ends)
    bare = bare_label(label)
    return bool(
        is_trigger(label)
        or may_be_trigger(label)
        or _OTHER_SIGNAL.search(bare.casefold())
        or _OTHER_LABEL.fullmatch(bare.casefold())
        or _OTHER_LABEL.fullmatch(label.strip())
        or any(_OTHER_WORD.fullmatch(word.casefold()) for word in _WORDS.findall(bare))
    )


def is_trigger(label: str) -> bool:
    """Whether the label names a channel or column of event codes."""
    return _TRIGGER.fullmatch(_letters(label)) is not None


def may_be_trigger(label: str) -> bool:
    """Whether the label names an input that often carries events."""
    return _INPUT.fullmatch(_letters(label)) is not None


def _letters(label: str) -> str:
    """Without the reference that an export may add to every label, as in `TRIG-Ref`."""
    return re.sub(r"[\W_]", "", re.sub(r"-(ref|le|g2|0)$", "", bare_label(label).casefold()))


def bare_label(label: str) -> str:
    """The label without its type prefix, unit, quotes and padding."""
    text = unicodedata.normalize("NFKC", split_unit(label)[0]).strip(" \t\x00.'\"")
    return _SUFFIX.sub("", _PREFIX.sub("", text)).strip(" .") or text


def split_unit(label: str) -> tuple[str, str | None]:
    """`Fp1 (mV)` -> (`Fp1`, `mV`). The unit is None unless it is a voltage."""
    match = _TRAILING_UNIT.fullmatch(label.strip())
    if match and microvolts_per(unit := match[2] or match[3]) is not None:
        return match[1], unit
    return label, None


@functools.lru_cache(maxsize=8192)
def _electrodes(label: str) -> tuple[str, ...]:
    """No electrode, one, or the two of a pair."""
    bare = bare_label(label)
    if name := electrode_name(bare):
        return (name,)
    match = _PAIR.fullmatch(bare)
    if not match or not (first := electrode_name(match[1])):
        return ()
    rest = _PREFIX.sub("", match[2])
    if _REFERENCE_WORD.fullmatch(rest.casefold()):
        return (first,)
    second = electrode_name(re.sub(r"-\d$", "", rest))  # MNE numbers repeated labels: T8-P8-0, T8-P8-1
    if second is None:
        return ()
    return (first,) if second == first else (first, second)
