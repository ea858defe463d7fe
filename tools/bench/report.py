"""Measure the HTML report of simulated recordings: its size, its CPU time, and its speed in Chromium.

Each browser time is a wall time. The CPU time of the page's main thread follows in parentheses, because it
depends less on other load.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, sync_playwright

from bench.server import launch_chromium
from chestwave import analyze
from chestwave.core.annotations import Span
from chestwave.report.analysis_page import write_analysis_report
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

NIGHT_S = 8 * 3600
# Many events, because each one enlarges the page.
NIGHT_TORSO = Torso(
    posture="supine",
    pauses=[Span(start_s, start_s + 20) for start_s in range(100, NIGHT_S - 100, 120)],
    movements=[Span(start_s, start_s + 30) for start_s in range(1000, NIGHT_S - 100, 1200)],
)
# Zoom from the full night to a few breaths, then step through the events.
KEY_SEQUENCES = {"zoom": "+" * 11, "next event": "n" * 10}
# Returns the milliseconds from a key press to the rendered frame. Reading a pixel forces the rendering.
PRESS_KEY_SCRIPT = """async (key) => {
  const start = performance.now();
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
  await new Promise(requestAnimationFrame);
  await createImageBitmap(document.querySelector(".lanes"), 0, 0, 1, 1);
  return performance.now() - start;
}"""


def measure_viewer(browser: Browser, path: Path) -> None:
    """Open the report `path` in `browser`, and print the times of loading and of the key sequences."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page = context.new_page()
        session = context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def get_cpu_ms() -> float:
            metrics = session.send("Performance.getMetrics")["metrics"]
            return 1000 * float(next(item["value"] for item in metrics if item["name"] == "TaskDuration"))

        page.goto(path.as_uri())
        first_draw_ms = page.evaluate("performance.getEntriesByName('viewer drawn')[0].startTime")
        print(f"  first draw: {first_draw_ms:.0f} ms ({get_cpu_ms():.0f}, including all figures)")
        page.locator(".viewer").evaluate("(viewer) => viewer.scrollIntoView()")
        page.evaluate(PRESS_KEY_SCRIPT, "0")
        for name, keys in KEY_SEQUENCES.items():
            start_ms = get_cpu_ms()
            times_ms = [page.evaluate(PRESS_KEY_SCRIPT, key) for key in keys]
            cpu_ms = (get_cpu_ms() - start_ms) / len(keys)
            print(f"  {name}: mean {np.mean(times_ms):.0f} ms ({cpu_ms:.0f}), maximum {max(times_ms):.0f} ms")


def main() -> None:
    for name, torso, duration_s in (("60 s", Torso(), 60), ("8 h", NIGHT_TORSO, NIGHT_S)):
        recording = simulate_recording(torso, duration_s)
        start_s = time.process_time()
        analysis = analyze(recording)
        analysis_s = time.process_time() - start_s
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory) / "report.html"
            write_analysis_report(analysis, path)
            report_s = time.process_time() - start_s - analysis_s
            size_mb, ratio = path.stat().st_size / 1e6, report_s / analysis_s
            print(f"{name}: {size_mb:.1f} MB in {report_s:.1f} s of CPU, {ratio:.2g} x the analysis")
            with sync_playwright() as playwright, launch_chromium(playwright) as browser:
                measure_viewer(browser, path)


if __name__ == "__main__":
    main()
