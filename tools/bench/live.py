"""Measure the live window's CPU time per frame and its memory growth. Renders off screen."""

import argparse
import os
import pickle
import time
from itertools import count
from pathlib import Path
from typing import Any

import psutil
from PySide6.QtWidgets import QApplication

from chestwave.gui.controller import MAX_REPLAY_STEP_S, ReplaySession, WindowController
from chestwave.gui.state import WindowAction
from chestwave.gui.window import MainWindow
from chestwave.pipeline.acquisition import RecordOptions
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

OUTPUT_ROW_COUNT = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10, help="duration of ten simulated sensors at 80 Hz")
    duration_s = 60 * parser.parse_args().minutes
    recording = simulate_recording(Torso(), duration_s)
    replay = ReplaySession(Path("bench"), recording, clock=count(step=MAX_REPLAY_STEP_S).__next__)
    controller = WindowController(RecordOptions(), replay)
    controller_s = 0.0

    def send_request(action: WindowAction, value: Any) -> Any:
        nonlocal controller_s
        start_s = time.process_time()
        # The real window is a separate process, and receives pickled responses.
        response = pickle.dumps(controller.handle_request(action, value))
        controller_s += time.process_time() - start_s
        return pickle.loads(response)

    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    application = QApplication([])
    window = MainWindow(send_request)
    window.resize(1280, 720)
    window.show()
    frame_count = round(duration_s / MAX_REPLAY_STEP_S / OUTPUT_ROW_COUNT)
    print("minutes  drawing ms/frame  estimating ms/frame  memory MB")
    for _ in range(OUTPUT_ROW_COUNT):
        start_s, controller_s = time.process_time(), 0.0
        for _ in range(frame_count):
            window.refresh()
            application.sendPostedEvents()
            window.repaint()
        drawing_s = time.process_time() - start_s - controller_s
        print(
            f"{window.view.status.elapsed_s / 60:7.1f}  {1000 * drawing_s / frame_count:16.1f}  "
            f"{1000 * controller_s / frame_count:19.1f}  {psutil.Process().memory_info().rss / 1e6:9.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
