"""Estimates of a WiFi transceiver's CPU use, measured with ZeroMQ in place of a radio."""

_PER_SAMPLE = 0.7 / 10e6
_PER_BIT_SENT = 0.4 / 1e6
_PER_BIT_RECEIVED = 0.75 / 1e6


def listening_cores(sample_rate: float, virtual: bool) -> float:
    """The cost of an idle link. A virtual radio delivers no samples between frames."""
    return 0.0 if virtual else sample_rate * _PER_SAMPLE


def traffic_cores(sent: float, received: float) -> float:
    """The cost of encoding and decoding traffic, for rates in bit/s."""
    return sent * _PER_BIT_SENT + received * _PER_BIT_RECEIVED
