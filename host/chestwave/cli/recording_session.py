"""Running recordings from the command line, with their uploads, their LSL streams and the window.

A recorder has its own thread, so a frozen or failed display loses no samples.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import typer

from chestwave.cli import console
from chestwave.cli.recording_output import TerminalDisplay
from chestwave.cli.server_commands import wait_for_upload
from chestwave.core.errors import USER_ERRORS, ChestwaveError, format_error
from chestwave.device.link import BoardLink
from chestwave.device.recorder import Recorder
from chestwave.device.stream import FrameStream, RecordingSettings
from chestwave.gui.controller import CaptureSession, ReplaySession, WindowController
from chestwave.gui.process import WindowProcess
from chestwave.gui.state import StatusText
from chestwave.lsl.bridge import LslBridge
from chestwave.pipeline.acquisition import OutputTargets, RecordOptions, open_recorder
from chestwave.pipeline.live import LivePipeline
from chestwave.pipeline.settings import AnalysisSettings

if TYPE_CHECKING:
    from chestwave.server.client import RecordingSender, UploadDestination

REFRESH_INTERVAL_S = 0.1
# How long the end of a command waits for a server that accepts nothing.
UPLOAD_DRAIN_TIMEOUT_S = 5.0
# Rich raises SystemExit on a broken pipe.
TERMINAL_CLOSED_ERRORS = (OSError, SystemExit)
STOP_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")


class RecordingSession:
    """The recordings of one command. LSL streams and uploads continue from one recording to the next.

    On exit it waits for the uploads. An incomplete upload is only a notice, as the local file is complete.

    Parameters
    ----------
    targets
        Where the recordings go. They are validated at once, without using the network.
    settings
        The settings of the live estimator.
    """

    def __init__(self, targets: OutputTargets, settings: AnalysisSettings) -> None:
        self._settings = settings
        self._destination: UploadDestination | None = None
        self._bridge: LslBridge | None = None
        self._senders: list[RecordingSender] = []
        self._active_uploads: dict[RecordingSender, Recorder] = {}
        self._window: WindowProcess | None = None
        self._has_failed = False
        self._configure(targets)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bridge:
            self._bridge.close()
        timeout_s = UPLOAD_DRAIN_TIMEOUT_S
        for sender in self._senders:
            try:
                with sender:
                    if sender.path.exists():
                        wait_for_upload(sender, timeout_s)
            except (KeyboardInterrupt, *USER_ERRORS) as error:
                interruption = f"{sender.path} is not all sent: `chestwave send` resumes it"
                console.print_notice(
                    interruption if isinstance(error, KeyboardInterrupt) else format_error(error)
                )
                timeout_s = 0.0  # The other uploads ran during the same wait.

    def open_lsl_outlets(self, link: BoardLink, settings: RecordingSettings) -> None:
        """Open the outlets before the first recording, so that a consumer can receive its first sample."""
        if self._bridge and self._bridge.publish:
            self._bridge.open_outlets(next(FrameStream(link, settings, 1).read().iter_blocks(0)))

    def start_recorder(
        self, recorder: Recorder, on_finished: Callable[[], None] = lambda: None
    ) -> CaptureSession:
        """Start `recorder` with its upload, and with one estimator for LSL and the displays."""
        if self._destination and recorder.path:
            from chestwave.server.client import RecordingSender

            self._senders.append(RecordingSender(recorder.path, self._destination))
            self._active_uploads[self._senders[-1]] = recorder
        pipeline = LivePipeline(recorder, self._settings)
        if self._bridge:
            self._bridge.attach(pipeline)
        return CaptureSession(pipeline, on_finished, self._get_outputs)

    def start_capture(self, options: RecordOptions, preview: bool) -> CaptureSession:
        """Open a board and start it with the `options` of the window's form."""
        self._configure(options.targets)
        recorder, link = open_recorder(options, preview)
        try:
            return self.start_recorder(recorder, link.close)
        except BaseException:
            link.close()
            raise

    def record(self, recorder: Recorder, on_refresh: Callable[[], None] = lambda: None) -> None:
        """Run `recorder` to its end in the terminal. `on_refresh` is called at each refresh."""
        with _handle_stop_signals(recorder.stop):
            self._follow_capture(self.start_recorder(recorder), on_refresh)

    def record_with_window(self, recorder: Recorder, options: RecordOptions) -> None:
        """Run `recorder` to its end with a window, which it neither waits for nor depends on."""
        with _handle_stop_signals(recorder.stop), ExitStack() as stack:
            capture = self.start_recorder(recorder)
            try:
                controller = WindowController(replace(options, output_path=recorder.path), capture)
                self._window = stack.enter_context(WindowProcess(controller.handle_request))
            except USER_ERRORS as error:
                _print_nonfatal_notice(format_error(error))
            except Exception as error:
                _print_nonfatal_notice(f"the window cannot open ({error!r})")
            self._follow_capture(capture, self._report_window_exit)
        if self._window and self._window.error_message:
            console.print_notice(self._window.error_message)

    def run_window(self, options: RecordOptions, replay: ReplaySession | None) -> None:
        """Run the window until Ctrl-C, or until it is closed and no recording is in progress."""
        controller = WindowController(options, replay, self.start_capture, self._settings)
        with _handle_stop_signals(controller.quit), ExitStack() as stack:
            stack.callback(controller.stop)
            with WindowProcess(controller.handle_request) as window:
                self._window = window
                while not (window.has_exited or controller.is_quitting):
                    self._follow_started_captures(controller)
                    time.sleep(REFRESH_INTERVAL_S)
            self._follow_started_captures(controller)
        if self._window and window.error_message:
            raise ChestwaveError(window.error_message)
        if self._has_failed:
            raise typer.Exit(1)

    def _configure(self, targets: OutputTargets) -> None:
        self._destination = None
        if targets.server_url:
            from chestwave.server.client import UploadDestination

            self._destination = UploadDestination.from_url(targets.server_url, targets.allow_http)
        lsl_options = targets.lsl, targets.lsl_markers
        if self._bridge and (self._bridge.publish, self._bridge.marker_stream) != lsl_options:
            self._bridge.close()
            self._bridge = None
        if any(lsl_options) and not self._bridge:
            self._bridge = LslBridge(*lsl_options)

    def _get_outputs(self) -> dict[str, StatusText]:
        outputs = {}
        if self._active_uploads or (self._destination and self._senders):
            outputs["server"] = self._summarize_uploads()
        if bridge := self._bridge:
            summary, problem = bridge.get_status()
            outputs["LSL"] = StatusText(summary, problem, "warning" if problem else "normal")
        return outputs

    def _summarize_uploads(self) -> StatusText:
        """Return the combined status of all files, and close the senders that have finished."""
        statuses = []
        for sender, recorder in self._active_uploads.copy().items():
            # In this order, because a file that is complete on the server can grow until the recorder ends.
            has_ended = recorder.status.state == "finished"
            statuses.append(sender.get_status())
            if has_ended and statuses[-1].complete:
                self._active_uploads.pop(sender, None)
                sender.close()
        if not statuses:
            return StatusText("has every byte")
        worst = max(statuses, key=lambda status: bool(status.problem))
        total = replace(worst, lag_s=sum(status.lag_s for status in statuses))
        return StatusText(total.lag_text, total.problem, "warning" if total.is_degraded else "normal")

    def _follow_capture(self, capture: CaptureSession, on_refresh: Callable[[], None]) -> None:
        """Show `capture` until it ends, then print its summary. A failure of the display does not stop it."""
        recorder, display = capture.recorder, TerminalDisplay()
        try:
            with display.live:
                while not capture.wait(REFRESH_INTERVAL_S):
                    if (view := capture.get_view()).status.state in ("recording", "waiting"):
                        display.show_view(view)
                        on_refresh()
        except (Exception, *TERMINAL_CLOSED_ERRORS) as error:
            _print_nonfatal_notice(f"the display has failed ({error!r})")
            # On Windows, Ctrl-C does not interrupt a wait without a timeout.
            while not capture.wait(REFRESH_INTERVAL_S):
                with suppress(Exception, *TERMINAL_CLOSED_ERRORS):
                    on_refresh()
        finally:
            recorder.stop()
            capture.wait()
        status = capture.future.result()
        if self._bridge and self._bridge.marker_stream:
            console.print_line(f"Recorded {self._bridge.describe_imported_markers()}.")
        display.print_summary(recorder)
        if status.link_error:
            raise ChestwaveError(f"the recording ended without the board, as {status.link_error}")

    def _follow_started_captures(self, controller: WindowController) -> None:
        while controller.started_captures:
            try:
                self._follow_capture(controller.started_captures.popleft(), self._report_window_exit)
            except USER_ERRORS as error:
                console.print_error(format_error(error))
                self._has_failed = True

    def _report_window_exit(self) -> None:
        if (window := self._window) and window.has_exited:
            self._window = None  # Its exit is reported once.
            _print_nonfatal_notice(window.error_message or "the window is closed")


@contextmanager
def _handle_stop_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` on Ctrl-C, Ctrl-Break, ``kill`` or, except under nohup, a closed terminal."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        for number in signal.Signals:
            is_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
            if number.name in STOP_SIGNAL_NAMES and is_main_thread and not is_nohup:
                stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop()))
        yield


def _print_nonfatal_notice(cause: str) -> None:
    with suppress(Exception, *TERMINAL_CLOSED_ERRORS):
        console.print_notice(f"{cause}. The recording continues here, and Ctrl-C stops it.")
