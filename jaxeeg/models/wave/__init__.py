"""The encoder `wave`, which learns its tokens from the waveform."""
