"""What the user can say about files that do not describe themselves."""

from pydantic import PositiveFloat

from jaxeeg.settings import Settings


class ReadOptions(Settings):
    """Facts that a file does not give. They never override what a file does say."""

    corpus: str | None = None
    """Read the source as this known corpus, instead of recognising its layout."""
    sfreq: PositiveFloat | None = None
    """Sampling rate in Hz, for files that do not give it."""
    channels: tuple[str, ...] | None = None
    """Channel names, one per stored row or column, for files that do not give them."""
    unit: str | None = None
    """Amplitude unit (nV, uV, mV or V), for files that do not give it."""
    montage: str | None = None
    """An MNE montage name or an electrode file, for channel names that are specific to a cap."""
