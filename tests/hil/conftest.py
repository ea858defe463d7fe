"""Each test runs on the virtual board and the emulated RP2040, or with ``--port`` on a physical board.

If the MicroPython image is unavailable, the emulated runs fail. They are never skipped.
"""

import pytest

from chestwave.device.link import BoardLink
from chestwave.device.port import SerialPort
from chestwave.device.responses import SamplingConfiguration
from chestwave.simulation.board import VirtualBoard
from tests.hil.helpers import StaticSubject

ONE_SENSOR = SamplingConfiguration({1: 2})


def pytest_generate_tests(metafunc):
    if "kind" in metafunc.fixturenames:
        default_kinds = getattr(metafunc.function, "kinds", ["virtual", "emulated"])
        metafunc.parametrize("kind", ["physical"] if metafunc.config.getoption("--port") else default_kinds)


@pytest.fixture(scope="module")
def emulated_board():
    """Shared by the tests of a file, because it takes seconds to boot."""
    from emulator.board import EmulatedBoard

    return EmulatedBoard()


@pytest.fixture
def port(kind, request):
    if kind == "physical":
        yield SerialPort(request.config.getoption("--port"))
        return
    board = VirtualBoard(paced=False) if kind == "virtual" else request.getfixturevalue("emulated_board")
    board.circuit.subject = StaticSubject()
    board.circuit.violations.clear()
    board.plug_cable()
    for sensor in board.circuit.chips:
        board.circuit.plug(sensor)
    yield board
    board.close()
    assert not board.circuit.violations


@pytest.fixture
def board(kind, request):
    """The port, for tests that inject faults or need the ground truth."""
    if kind == "physical":
        pytest.skip("needs a modelled circuit")
    return request.getfixturevalue("port")


@pytest.fixture
def link(port):
    """A board keeps its configuration, so each test that streams sets its own."""
    with BoardLink(port) as link:
        yield link


@pytest.fixture
def single_sensor_link(link):
    """With one sensor, for tests that are not about sensors: ten take four times as long to emulate."""
    if link.identity.configuration != ONE_SENSOR:
        link.configure(ONE_SENSOR)
    return link
