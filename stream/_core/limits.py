"""The default addresses, and the limits on what a stream may hold."""

from synchroscope._limits import MAX_TRAINS as MAX_TRAINS

RIG_ADDRESS = "tcp://127.0.0.1:5570"
ENGINE_ADDRESS = "tcp://127.0.0.1:5571"

MAX_MESSAGE_BYTES = 256 * 2**20
MAX_HEADER_BYTES = 4 * 2**20
MAX_CHANNELS = 16_384
MAX_SAMPLE = 2**53  # Beyond this, float seconds cannot tell samples apart.
MAX_TIME_S = 1e16  # Just past the last sample at the lowest rate.
MAX_RATE_HZ = 1e6
