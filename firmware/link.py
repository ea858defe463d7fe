"""The USB serial port. Only the main loop uses it.

While USB is suspended, a write that does not fit MicroPython's 256-byte FIFO spins without running the timer,
as does one that was waiting for space when the suspend began. No API reports either condition, so this module
reads the USB controller's registers, and writes only while the bus is active and no packet is pending.
"""

import select
import sys
from time import sleep_ms

import micropython
from micropython import const

import chestwave_protocol as protocol
from ring import Ring

_CR = const(13)
_LF = const(10)
_BETWEEN_LINES = const(-1)

# The start-of-frame (SOF) counter, and the control words of the port's endpoint, 2 IN.
_SOF_RD = const(0x50110048)
_ENDPOINT_CONTROL = const(0x50100010)
_BUFFER_CONTROL = const(0x50100090)
_AVAILABLE = const(0x04000400)  # A packet waits for the host in one of the two buffers.
# One write can race with the start of a suspend, so two must fit in the FIFO.
_MAX_WRITE_BYTES = const(120)
# A reading host takes a packet well within this many polls, 1 ms apart. Later polls are slower.
_FAST_POLL_COUNT = const(10)


class Link:
    def __init__(self) -> None:
        self._write = sys.stdout.buffer.write
        self._readinto = sys.stdin.buffer.readinto
        self._poller = select.poll()
        self._poller.register(sys.stdin, select.POLLIN)
        self._byte = bytearray(1)
        self._line = bytearray(protocol.MAX_COMMAND_BYTES)
        self._length = _BETWEEN_LINES
        self._frame_sent_count = self._sof = self._poll_count = 0
        # Each register is trusted only after it has been observed to work, in case the USB stack differs.
        self._sof_works = self._endpoint_works = False

    def is_readable(self, wait_ms: int) -> bool:
        for _ in self._poller.ipoll(wait_ms):  # Unlike poll, ipoll does not allocate.
            return True
        return False

    def receive_byte(self) -> bool:
        """Read one byte, and return True if it ends a command. Bytes outside a line are ignored."""
        self._readinto(self._byte)
        byte = self._byte[0]
        if byte == protocol.COMMAND_PREFIX[0]:
            self._length = 0
        elif self._length != _BETWEEN_LINES:
            if byte == _CR or byte == _LF:  # noqa: SIM109
                return True
            if self._length < len(self._line):  # A truncated line fails its checksum.
                self._line[self._length] = byte
                self._length += 1
        return False

    def pop_line(self) -> bytes:
        line = bytes(self._line[: self._length])
        self._length = _BETWEEN_LINES
        return line

    @micropython.native
    def send_frame(self, ring: Ring) -> bool:
        """Send the oldest frame, or back off and return False."""
        if not self._is_writable():
            self._back_off()
            return False
        sent_count = self._frame_sent_count
        sent_count += (
            self._write(ring.data, ring.get_tail_offset() + sent_count, ring.frame_bytes - sent_count) or 0
        )
        if sent_count == ring.frame_bytes:
            ring.drop_oldest()
            sent_count = 0
        self._frame_sent_count = sent_count
        return True

    def send_chunk(self, line: bytes, sent_count: int) -> int:
        """Send more of `line`, or back off. Return the new `sent_count`."""
        if not self._is_writable():
            self._back_off()
            return sent_count
        return sent_count + (
            self._write(line, sent_count, min(len(line) - sent_count, _MAX_WRITE_BYTES)) or 0
        )

    def _back_off(self) -> None:
        if self._poll_count < _FAST_POLL_COUNT:
            self._poll_count += 1
        sleep_ms(1 if self._poll_count < _FAST_POLL_COUNT else _FAST_POLL_COUNT)

    @micropython.viper
    def _is_writable(self) -> bool:
        sof = ptr32(_SOF_RD)[0]
        if sof != int(self._sof):
            self._sof = sof
            self._sof_works = True
        elif self._sof_works:
            return False
        if ptr32(_ENDPOINT_CONTROL)[0]:
            self._endpoint_works = True
            if ptr32(_BUFFER_CONTROL)[0] & _AVAILABLE:
                return False
        elif self._endpoint_works:
            return False  # The bus was reset, and the host has not yet configured the port.
        self._poll_count = 0
        return True
