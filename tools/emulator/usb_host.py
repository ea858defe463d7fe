"""A USB host for rp2040py that can stop reading, suspend the bus and reset it."""

from typing import Any

from rp2040py.peripherals import usb as controller

FRAME_NS = 1_000_000
#: The bus idle time after which a device is suspended.
SUSPEND_NS = 3_000_000

# rp2040py never suspends, so it does not let the firmware acknowledge that.
controller.SIE_WRITECLEAR_MASK |= controller.SIE_SUSPENDED


class UsbHost:
    def __init__(self, mcu: Any, cdc: Any) -> None:
        self.to_host, self.from_host = bytearray(), bytearray()
        self.enumerated = self.suspended = False
        self._mcu, self._usb, self._cdc = mcu, mcu.usb_ctrl, cdc
        self._out_capacity, self._reading = 0, True
        #: The buffer control word of a packet that the host has not accepted: its offset and its value.
        self._pending_packet: tuple[int, int] | None = None
        self._frame_alarm = mcu.clock.create_alarm(self._on_frame)
        self._suspend_alarm = mcu.clock.create_alarm(lambda: self._set_status(controller.SIE_SUSPENDED))
        self._frame_alarm.schedule(FRAME_NS)
        usb = self._usb
        self._default_read, usb.on_endpoint_read = usb.on_endpoint_read, self._on_read
        self._default_reset, usb.on_reset = usb.on_reset, self._clear_state
        self._accept_packet, usb.dpram_updated = usb.dpram_updated, self._on_dpram
        cdc.on_serial_data = self.to_host.extend
        cdc.on_device_connected = lambda: setattr(self, "enumerated", True)

    def set_reading(self, reading: bool) -> None:
        self._reading = reading
        if reading and self._pending_packet and not self.suspended:
            packet, self._pending_packet = self._pending_packet, None
            self._accept_packet(*packet)

    def suspend(self) -> None:
        self.suspended = True
        self._suspend_alarm.schedule(SUSPEND_NS)

    def resume(self) -> None:
        self.suspended = False
        self._suspend_alarm.cancel()
        self._set_status(controller.SIE_RESUME)
        self.set_reading(self._reading)

    def reset_bus(self) -> None:
        """Enumerate the device again, as when the data lines are reconnected."""
        self._clear_state()
        self._set_status(controller.SIE_BUS_RESET)

    def send_pending(self) -> None:
        if self._out_capacity and self.from_host and not self.suspended:
            size, self._out_capacity = self._out_capacity, 0
            self._usb.endpoint_read_done(self._cdc._out_endpoint, bytes(self.from_host[:size]))
            del self.from_host[:size]

    def _set_status(self, status: int) -> None:
        self._usb._sie_status |= status
        self._usb._sie_status_updated()

    def _on_frame(self) -> None:
        if not self.suspended:
            self._usb._sof_frame_number += 1
        self._frame_alarm.schedule(FRAME_NS)

    def _on_read(self, endpoint: int, size: int) -> None:
        # rp2040py's host sends continuous empty packets to an idle endpoint. A real host sends nothing.
        if endpoint == self._cdc._out_endpoint:
            self._out_capacity = size
            self.send_pending()
        else:
            self._default_read(endpoint, size)

    def _on_dpram(self, offset: int, value: int) -> None:
        """Defer an IN packet while not reading. rp2040py's host would accept it immediately."""
        endpoint, is_out = divmod(offset - controller.EP0_IN_BUFFER_CONTROL, 8)
        is_accepting = self._reading and self.enumerated and not self.suspended
        if 0 < endpoint < controller.ENDPOINT_COUNT and not is_out and not is_accepting:
            self._pending_packet = (offset, value)
        else:
            self._accept_packet(offset, value)

    def _clear_state(self) -> None:
        self._default_reset()
        self._suspend_alarm.cancel()
        self.enumerated = self.suspended = False
        self._out_capacity, self._pending_packet = 0, None
        self.from_host.clear()
