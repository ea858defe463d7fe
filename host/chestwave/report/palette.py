"""Colours and torso geometry, as plain data that the reports and the Qt window share.

The colours are those of Okabe and Ito (2008), which readers with colour vision deficiency can distinguish.

The torso is a front view in centimetres from the navel, with y upwards. The subject's right side (positions
1, 4 and 7) therefore has negative x.
"""

from itertools import pairwise

type Point = tuple[float, float]
type Polyline = tuple[Point, ...]

BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
VERMILLION = "#d55e00"
PURPLE = "#cc79a7"
SKY_BLUE = "#56b4e9"
YELLOW = "#f0e442"

TEXT_COLOUR = "#1c2530"
MUTED_TEXT_COLOUR = "#5b6672"
GREY = "#9aa3ad"
GRID_COLOUR = "#dde2e7"
BACKGROUND_COLOUR = "#ffffff"

ESTIMATE_COLOUR = BLUE
REFERENCE_COLOUR = ORANGE
SIGNAL_COLOURS = {"estimate": ESTIMATE_COLOUR, "reference": REFERENCE_COLOUR}
SENSOR_STATE_COLOURS = {
    "good": BLUE,
    "loose": VERMILLION,
    "intermittent": ORANGE,
    "clipping": PURPLE,
    "constant": GREY,
    "dead": GREY,
}


def tint(colour: str, strength: float) -> str:
    """Interpolate between white, at a `strength` of 0, and the hexadecimal `colour`, at 1."""
    return "#" + bytes(round(255 - strength * (255 - value)) for value in bytes.fromhex(colour[1:])).hex()


def select_text_colour(colour: str) -> str:
    """Return the text colour that is legible on the background `colour`, by its ITU-R BT.601 luma."""
    red, green, blue = bytes.fromhex(colour[1:])
    return TEXT_COLOUR if 0.299 * red + 0.587 * green + 0.114 * blue > 128 else BACKGROUND_COLOUR


def _smooth_polyline(line: Polyline) -> Polyline:
    """Apply three iterations of Chaikin's corner cutting to `line`, keeping its end points."""
    for _ in range(3):
        inner_points = (
            (x0 + fraction * (x1 - x0), y0 + fraction * (y1 - y0))
            for (x0, y0), (x1, y1) in pairwise(line)
            for fraction in (0.25, 0.75)
        )
        line = (line[0], *inner_points, line[-1])
    return line


def _mirror_polyline(line: Polyline) -> Polyline:
    return tuple((-x, y) for x, y in reversed(line))


POSITIONS_CM: dict[int, Point] = {
    1: (-10.0, 26.0),
    2: (0.0, 26.0),
    3: (10.0, 26.0),
    4: (-10.0, 9.6),
    5: (0.0, 18.0),
    6: (10.0, 9.6),
    7: (-10.0, 0.0),
    8: (0.0, 0.0),
    9: (10.0, 0.0),
    10: (0.0, 9.6),
}
#: The largest radius at which one line of text fits between two sensor symbols.
SYMBOL_RADIUS_CM = 2.7
#: Left, right, bottom and top of the drawing.
BOUNDS_CM = (-26.0, 26.0, -10.0, 47.0)

# From the neck over the shoulder and down the arm, then from the armpit to the hip. Smoothing keeps a corner
# at each repeated point.
_HALF_OUTLINE = _smooth_polyline(
    (
        *((5.2, 46), (5.2, 46), (5.2, 41), (12, 38.5), (21, 37), (23.5, 30), (24.5, 19), (24.5, 19)),
        *((18, 18), (18, 18), (17, 26), (17, 26), (16.2, 16), (14.4, 6), (15.4, -2), (17, -9), (17, -9)),
    )
)
_COLLARBONE = _smooth_polyline(((2, 36), (6, 37.2), (10, 36), (15, 36)))
_COSTAL_ARCH = _smooth_polyline(((0, 18), (3, 16), (7, 11), (13.5, 8)))

OUTLINE_CM = _HALF_OUTLINE + _mirror_polyline(_HALF_OUTLINE)
LANDMARKS_CM = (_COLLARBONE, _mirror_polyline(_COLLARBONE), _COSTAL_ARCH, _mirror_polyline(_COSTAL_ARCH))
