"""The wire protocol, imported unchanged by the firmware (MicroPython) and the host (CPython).

The board sends binary frames. Commands and responses are lines of JSON with a checksum, so a command
never contains the byte 0x03, which MicroPython treats as Ctrl-C. docs/protocol.md is the reference.
"""

import binascii
import json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

VERSION = 1
SENSOR_COUNT = 10

# A frame, little-endian:
#
#   offset  bytes  field
#        0      2  SYNC
#        2      1  the frame's version
#        3      4  sequence: sampling periods since `start`, whether or not their frames were sent
#        7      6  the board's time in microseconds since frame 0 was due
#       13      2  airflow: the front end's counts, or 0 if it has no value
#       15     60  x, y, z of sensors 1 to 10, signed, in 1/COUNTS_PER_G g
#       75      5  status of sensors 1 to 10, four bits each, low nibble first
#       80      4  CRC-32 (zlib's) of the 80 bytes before it
#
# A frame of version 2, which a host must request, has four more bytes before its CRC:
#
#       80      1  the airflow's status in the low nibble, and the sync input's EDGE_ in the high nibble
#       81      3  microseconds from the frame's time to that edge, signed
SYNC = b"\xc5\x9a"  # Neither byte is ASCII, so no response or traceback resembles a frame.
SEQUENCE_OFFSET = 3
TIME_OFFSET = 7
AIRFLOW_OFFSET = 13
COUNTS_OFFSET = 15
STATUS_OFFSET = 75
EXTRAS_OFFSET = 80
#: In bytes, by frame version.
FRAME_SIZES = {1: 84, 2: 88}
MAX_FRAME_BYTES = max(FRAME_SIZES.values())

EDGE_NONE = 0
EDGE_RISING = 1
EDGE_FALLING = 2
EDGE_BOUNCE = 3  # An edge within the debounce time of another.

#: Eighths of the chip's LSB in every range: 16 g just fits, and the resolution gained by averaging is kept.
COUNTS_PER_G = 2048
#: The counts of a sensor without a value. No measurement produces it.
NO_VALUE = -32768
AIRFLOW_FULL_SCALE = 65536
#: The digital front ends' counts are signed, and this is added to them.
AIRFLOW_ZERO = 32768
#: The ADC counts as clipped within 0.1 V of a rail: a saturated op amp stays up to 50 mV from it.
ADC_MARGIN = 2048

ADC = "adc"
ADS1115 = "ads1115"
SDP810 = "sdp810"
SDP810_125 = "sdp810-125"
FRONT_ENDS = (ADC, ADS1115, SDP810, SDP810_125)
NO_AIRFLOW = "none"

#: The file in which `flash --config` stores a board's settings. Without it, the defaults apply.
SETTINGS_FILE = "chestwave.json"
DEFAULT_SETTINGS: "dict[str, Any]" = {
    "sensors": list(range(1, SENSOR_COUNT + 1)),
    "decoder": True,
    "spi_hz": 2_000_000,
    "airflow": ADC,
    "airflow_delay_ms": 5.6,
    "pins": {
        "sck": 18,
        "mosi": 19,
        "miso": 16,
        "select": 6,
        "address": [2, 3, 4, 5],
        "adc": 26,
        "sda": 20,
        "scl": 21,
        "sync": 22,
    },
}

# The status of a sensor, or of the airflow, in one frame. Only OK and CLIPPED have a value.
STATUS_OFF = 0  # Not among the configured sensors.
STATUS_OK = 1
STATUS_CLIPPED = 2  # A conversion in this frame was at the end of the range.
STATUS_MISSING = 3  # The chip does not respond, or has lost its settings. The board retries.
STATUS_SETTLING = 4  # Recently configured; its clock is being measured.
STATUS_OVERRUN = 5  # The chip's FIFO filled up, so conversions were lost.
STATUS_SHARED = 6  # Another position selects the same chip, so its position is unknown.
STATUS_GARBLED = 7  # Airflow only: the reading failed its integrity check.
STATUS_NAMES = ("off", "ok", "clipped", "missing", "settling", "overrun", "shared", "garbled")

RANGES_G = (2, 4, 8, 16)
DEFAULT_RANGE_G = 2
#: Each period is an integer number of microseconds, and holds at least two conversions of a chip.
RATES_HZ = (20, 25, 40, 50, 80, 100)
DEFAULT_RATE_HZ = 80
#: The nominal rate at which the chips convert.
CHIP_RATE_HZ = 200

IDENTIFY = "identify"
CONFIGURE = "configure"
START = "start"
STOP = "stop"
SELF_TEST = "self_test"
STATISTICS = "statistics"
BUS_TEST = "bus_test"
AIRFLOW_ID = "airflow_id"
#: Rejected while streaming.
IDLE_ONLY_COMMANDS = (CONFIGURE, START, SELF_TEST, BUS_TEST, AIRFLOW_ID)

BUS_TEST_HZ = (250_000, 5_000_000)
MAX_PATTERN_COUNT = 8192

#: The stages of a period that `statistics` times. All but the last run in the timer callback.
STAGES = ("count", "airflow", "read", "reduce", "pack", "send")

BAD_LINE = "bad_line"
UNKNOWN_COMMAND = "unknown_command"
BAD_RANGES = "bad_ranges"
BAD_RATE = "bad_rate"
BAD_ARGUMENT = "bad_argument"
STREAMING = "streaming"

# A line is a prefix, a JSON object, "*", the object's CRC-32 as eight hex digits, and CR LF.
COMMAND_PREFIX = b"#"  # At MicroPython's prompt, a command is a harmless comment.
RESPONSE_PREFIX = b"!"
MAX_COMMAND_BYTES = 200
_CHECKSUM_BYTES = 9


def get_spi_block(gpio: int) -> int:
    """Return which of the RP2040's two SPI controllers serves `gpio`."""
    return gpio >> 3 & 1


def get_i2c_block(gpio: int) -> int:
    return gpio >> 1 & 1


def _format_checksum(body: bytes) -> bytes:
    return ("*%08x" % binascii.crc32(body)).encode()


def encode_line(prefix: bytes, message: "dict[str, Any]") -> bytes:
    body = json.dumps(message).encode()
    return prefix + body + _format_checksum(body) + b"\r\n"


def decode_line(text: bytes) -> "dict[str, Any] | None":
    """Return the message in `text`, a line without prefix and terminator, or None if it is corrupt."""
    body = text[:-_CHECKSUM_BYTES]
    if text[-_CHECKSUM_BYTES:] != _format_checksum(body):
        return None
    try:
        message = json.loads(body)
    except ValueError:
        return None
    return message if isinstance(message, dict) else None
