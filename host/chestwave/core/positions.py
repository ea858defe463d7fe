"""The ten sensor positions of Siqueira et al. 2019. Right and left are the subject's."""

from collections.abc import Sequence

from chestwave.core.errors import ChestwaveError

POSITION_NAMES = {
    1: "right nipple",
    2: "mid sternum",
    3: "left nipple",
    4: "right costal arch",
    5: "xiphoid process",
    6: "left costal arch",
    7: "right abdomen",
    8: "navel",
    9: "left abdomen",
    10: "upper abdomen",
}
ALL_SENSORS = tuple(POSITION_NAMES)
RIGHT_SENSORS = (1, 4, 7)
LEFT_SENSORS = (3, 6, 9)
RIB_CAGE_SENSORS = (1, 2, 3, 5)
ABDOMEN_SENSORS = (7, 8, 9, 10)


def format_sensors(sensors: Sequence[int]) -> str:
    """Format `sensors` for a message, as in ``sensor 5`` or ``sensors 4, 7``."""
    return f"sensor{'s' * (len(sensors) > 1)} {', '.join(map(str, sensors))}"


def parse_sensors(text: str) -> tuple[int, ...]:
    """Parse `text` such as ``1,4,5,7`` into sorted, unique sensor numbers."""
    tokens = text.replace(",", " ").split()
    if not tokens or not set(tokens).issubset(map(str, ALL_SENSORS)):
        raise ChestwaveError(f"{text!r} is not a list of sensors: give numbers from 1 to 10, as in 1,4,5,7")
    return tuple(sorted({int(token) for token in tokens}))
