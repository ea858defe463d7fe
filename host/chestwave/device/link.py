"""The wire protocol on a `Port`: commands with their responses, and the frames between them."""

import re
from contextlib import suppress
from itertools import count
from typing import Any, Self

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.device.frames import FrameDecoder, Frames
from chestwave.device.port import BoardDisconnectedError, Port
from chestwave.device.responses import (
    BoardIdentity,
    BoardStatistics,
    SamplingConfiguration,
    SelfTestResponse,
    StartResponse,
)
from chestwave.io.documents import convert_document

POLL_INTERVAL_S = 0.01
#: Allows the board to finish booting, or to empty its ring buffer before it responds.
RESPONSE_TIMEOUT_S = 4.0
#: Allows the board to compile its firmware after a soft reset, which may also start another program.
RESTART_TIMEOUT_S = 15.0
#: Running firmware responds within this time. After it, the link checks for MicroPython's REPL.
IDENTIFY_TIMEOUT_S = 0.5
#: A stream without a frame for this long has ended.
FRAME_TIMEOUT_S = 2.0
#: Larger than any response or traceback.
TEXT_BUFFER_BYTES = 4096
#: Keeps tags within MicroPython's small integers.
INITIAL_TAG_MODULUS = 1 << 29

REPL_PROMPT = b"\r\n>>> "
EXIT_RAW_REPL = b"\x02\r"
SOFT_RESET = b"\x04"
# A response cannot contain the prefix, so a truncated response does not hide the next one.
RESPONSE_PATTERN = re.compile(rb"%s(\{[^%s\r\n]*)\r\n" % (protocol.RESPONSE_PREFIX, protocol.RESPONSE_PREFIX))
TRACEBACK_PATTERN = re.compile(
    rb"Traceback \(most recent call last\):\r\n((?:  [^\r\n]*\r\n)*)([^ \r\n][^\r\n]*)\r\n"
)


class FirmwareError(ChestwaveError):
    """The firmware stopped with a traceback, which the message contains."""


class BoardLink:
    """An open connection to a board. Closing it stops a stream that it started.

    Parameters
    ----------
    port
        The board's port, which the link opens and closes.
    restart_timeout_s
        The time allowed for the firmware to start if the board is at MicroPython's REPL.
    """

    def __init__(self, port: Port, restart_timeout_s: float = RESTART_TIMEOUT_S) -> None:
        self.port, self._restart_timeout_s = port, restart_timeout_s
        # Responses to another program may still be in transit. Tags that start from the clock differ from
        # that program's, and keep a simulated run reproducible.
        self._tags = count(int(port.now_s() * 1e6) % INITIAL_TAG_MODULUS)
        self._decoder = FrameDecoder(next_sequence=None)
        self._pending_frames: list[Frames] = []
        self._started_stream = False
        self.streaming = False
        #: As reported when the port was last opened.
        self.identity = self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        try:
            if self._started_stream and self.streaming:
                with suppress(ChestwaveError):
                    self._send_command(protocol.STOP)
        finally:
            self.streaming = False
            self.port.close()

    def reopen(self) -> None:
        """Reconnect to the same board, or raise `BoardDisconnectedError` if it is still absent.

        If `streaming` is then true, the board kept its power and its sequence numbers continue.
        """
        self.port.close()
        self.identity = self._open(self.identity.board_id)

    @property
    def lost_frames(self) -> int:
        """The frames of this stream lost before the latest one, or after `stop`, in total."""
        return self._decoder.lost_frames

    def identify(self) -> BoardIdentity:
        return self._parse_response(self._send_command(protocol.IDENTIFY), BoardIdentity)

    def configure(self, configuration: SamplingConfiguration) -> None:
        ranges_g = [int(configuration.ranges_g.get(sensor, 0)) for sensor in ALL_SENSORS]
        self._send_command(protocol.CONFIGURE, ranges_g=ranges_g, rate_hz=int(configuration.rate_hz))

    def start(self) -> dict[int, int]:
        """Start a stream at frame 0. Return each sensor's status, which is SETTLING if it was detected."""
        if self.streaming:
            self.stop()
        self._decoder, self._pending_frames = FrameDecoder(), []
        self.streaming = self._started_stream = True
        self._last_frame_s = self.port.now_s()
        response = self._send_command(protocol.START, frame_version=self.identity.frame_version)
        return dict(enumerate(self._parse_response(response, StartResponse).status, 1))

    def read(self, wait_s: float = 0.1) -> Frames:
        """Return the pending frames and those received within `wait_s`. There may be none."""
        try:
            self._poll_port(wait_s)
        except ChestwaveError:
            if not self._pending_frames:  # Otherwise return them first; the next call raises again.
                raise
        is_timed_out = self.port.now_s() - self._last_frame_s > FRAME_TIMEOUT_S
        if self.streaming and not self._pending_frames and is_timed_out:
            raise BoardDisconnectedError(
                f"the board on {self.port.name} has stopped sending: check its cable and power"
            )
        return self._pop_frames()

    def stop(self) -> Frames:
        """Stop the stream, and return its remaining frames."""
        frame_count = self._parse_response(self._send_command(protocol.STOP).get("frames"), int)
        if self.streaming:
            self._decoder.finish(frame_count)
        self.streaming = False
        return self._pop_frames()

    def run_self_test(self) -> SelfTestResponse:
        """Test all ten positions, in use or not. The sensors must be stationary for a third of a second."""
        return self._parse_response(self._send_command(protocol.SELF_TEST), SelfTestResponse)

    def read_airflow_id(self) -> int | None:
        """Return an SDP810's product number, or None if no such chip responds."""
        product_id = self._send_command(protocol.AIRFLOW_ID).get("id")
        return None if product_id is None else self._parse_response(product_id, int)

    def run_bus_test(self, sensor: int, spi_hz: int, pattern_count: int) -> int:
        """Write `pattern_count` bytes to `sensor` at `spi_hz`, and return how many read back wrong."""
        response = self._send_command(protocol.BUS_TEST, sensor=sensor, spi_hz=spi_hz, patterns=pattern_count)
        return self._parse_response(response.get("errors"), int)

    def read_statistics(self) -> BoardStatistics:
        """Return the statistics of the current or latest stream, without interrupting it."""
        return self._parse_response(self._send_command(protocol.STATISTICS), BoardStatistics)

    def _pop_frames(self) -> Frames:
        pending_frames, self._pending_frames = self._pending_frames, []
        return Frames.concatenate(pending_frames)

    def _open(self, expected_board_id: str | None = None) -> BoardIdentity:
        self.port.open()
        self._text_buffer = b""
        self.streaming = False
        try:
            response = self._perform_handshake()
            if response.get("protocol") != protocol.VERSION:
                raise ChestwaveError(
                    f"the firmware on {self.port.name} uses protocol {response.get('protocol')}, expected "
                    f"{protocol.VERSION}: run `chestwave flash` to update it"
                )
            identity = self._parse_response(response, BoardIdentity)
            if expected_board_id not in (None, identity.board_id):
                raise BoardDisconnectedError(
                    f"{self.port.name} is now board {identity.board_id}: plug {expected_board_id} back in"
                )
        except BaseException:
            self.port.close()
            raise
        self.streaming, self._last_frame_s = identity.streaming, self.port.now_s()
        return identity

    def _perform_handshake(self) -> dict[str, Any]:
        """Return the response to `identify`, after a soft reset if the board is at MicroPython's REPL."""
        with suppress(FirmwareError):  # A stale traceback. If the fault persists, the reset reproduces it.
            if response := self._try_command(protocol.IDENTIFY, IDENTIFY_TIMEOUT_S):
                return response
        self._text_buffer = b""
        self.port.write(EXIT_RAW_REPL)
        response = self._try_command(protocol.IDENTIFY, RESPONSE_TIMEOUT_S)
        if response is None and REPL_PROMPT in self._text_buffer:
            self.port.read(IDENTIFY_TIMEOUT_S / 5)  # Discard the remaining echo and its prompts.
            self._text_buffer = b""
            self.port.write(SOFT_RESET)
            response = self._try_command(protocol.IDENTIFY, self._restart_timeout_s)
        if response is not None:
            return response
        if REPL_PROMPT in self._text_buffer:
            raise ChestwaveError(
                f"{self.port.name} has MicroPython but no Chestwave firmware: run `chestwave flash`"
            )
        raise BoardDisconnectedError(
            f"no Chestwave firmware responds on {self.port.name}: check that it is the board's port, "
            "then run `chestwave flash`"
        )

    def _send_command(self, command: str, **arguments: Any) -> dict[str, Any]:
        # `start` has stopped the previous stream itself, and has already set `streaming` for the new one.
        if self.streaming and command in protocol.IDLE_ONLY_COMMANDS and command != protocol.START:
            self.stop()
        response = self._try_command(command, RESPONSE_TIMEOUT_S, **arguments)
        if response is None:
            raise BoardDisconnectedError(
                f"the board on {self.port.name} does not respond to `{command}`: plug it in again"
            )
        if "error" in response:
            raise ChestwaveError(
                f"the board rejected `{command}` ({response['error']}): run `chestwave flash` to update it"
            )
        return response

    def _try_command(self, command: str, timeout_s: float, **arguments: Any) -> dict[str, Any] | None:
        """Return the response, or None after `timeout_s` or if MicroPython's REPL prompt appears instead."""
        tag = next(self._tags)
        message = {"tag": tag, "command": command, **arguments}
        self.port.write(protocol.encode_line(protocol.COMMAND_PREFIX, message))
        deadline_s = self.port.now_s() + timeout_s
        while True:
            # Evaluated before the read, so that a stalled host polls once more.
            is_timed_out = self.port.now_s() > deadline_s
            self._poll_port(POLL_INTERVAL_S)
            for match in RESPONSE_PATTERN.finditer(self._text_buffer):
                response = protocol.decode_line(match[1])
                if response is not None and response.get("tag") == tag:
                    self._text_buffer = self._text_buffer[match.end(1) :]
                    return response
            if is_timed_out or REPL_PROMPT in self._text_buffer:
                self._raise_on_traceback()
                return None

    def _parse_response[T](self, response: object, schema: type[T]) -> T:
        description = f"the response of the board on {self.port.name}"
        return convert_document(response, schema, description, "run `chestwave flash` to update it")

    def _poll_port(self, wait_s: float) -> None:
        self._raise_on_traceback()
        data = self.port.read(wait_s)
        self._text_buffer = self._text_buffer[-TEXT_BUFFER_BYTES:] + data
        if frames := self._decoder.feed(data):
            self._pending_frames.append(frames)
            self._last_frame_s = self.port.now_s()

    def _raise_on_traceback(self) -> None:
        if match := TRACEBACK_PATTERN.search(self._text_buffer):
            stack_text, error = (group.decode(errors="replace") for group in match.groups())
            location = " > ".join(line.strip() for line in stack_text.splitlines())
            raise FirmwareError(
                f"the firmware stopped with {error.strip(': ')} ({location}): plug the board in again, "
                "and if it recurs run `chestwave flash`"
            )
