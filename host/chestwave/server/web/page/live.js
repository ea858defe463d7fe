// The live panel of one recording: the scrolling waveform and the measures of the latest breaths.

import { createElement, getCssColour, setText } from "./dom.js";
import { capitalize, formatNumber, MISSING_VALUE_TEXT } from "./format.js";
import { computeStatus, getRateNote, renderBadges, setDocumentTitle } from "./status.js";

const WINDOW_S = 60;
const NARROW_WINDOW_S = 30;
const NARROW_WIDTH_PX = 640;
const TICK_STEP_S = 10;
const SCROLL_INTERVAL_MS = 50;
// The chart's clock is not adjusted for a smaller error, which would only cause jitter.
const MAX_CLOCK_ERROR_S = 0.5;
const TILE_NAMES = ["Rate", "Posture", "Phase angle", "Ti", "Te", "Ttot"];
// A non-breaking space, which keeps the height of an empty note.
const EMPTY_NOTE = "\u00a0";

/** Returns a y range around `low` and `high` that spans at least `minRange`, so that a pause looks flat. */
function computePaddedRange(low, high, minRange) {
  if (low == null) return [-1, 1];
  const centre = (low + high) / 2;
  const halfRange = 0.58 * Math.max(high - low, minRange) || 1;
  return [centre - halfRange, centre + halfRange];
}

/** Returns the uPlot options of a time axis whose labels are relative to its right edge. */
function createTimeAxisOptions() {
  function computeTicks(_plot, _axisIndex, from, to) {
    const length = Math.round(to - from) / TICK_STEP_S + 1;
    return Array.from({ length }, (_, index) => from + TICK_STEP_S * index);
  }
  function formatTicks(_plot, times) {
    const ages = times.map((time) => Math.round(times.at(-1) - time));
    return ages.map((age) => (age ? `−${age} s` : "now"));
  }
  return {
    font: "12px system-ui, sans-serif",
    stroke: getCssColour("muted"),
    grid: { stroke: getCssColour("rule"), width: 1 },
    ticks: { show: false },
    gap: 4,
    size: 24,
    splits: computeTicks,
    values: formatTicks,
  };
}

/** Creates a uPlot chart of one series, which follows the width of `parent` until `signal` aborts. */
function createPlot(parent, signal, getMinRange) {
  const options = {
    width: parent.clientWidth || 300,
    height: innerWidth < NARROW_WIDTH_PX ? 170 : 240,
    padding: [6, 16, 0, 16],
    legend: { show: false },
    cursor: { show: false },
    series: [{}, { stroke: getCssColour("blue"), width: 2.2, points: { show: false } }],
    scales: {
      x: { time: false, auto: false },
      y: { range: (_plot, low, high) => computePaddedRange(low, high, getMinRange()) },
    },
    axes: [createTimeAxisOptions(), { show: false }],
  };
  const plot = new uPlot(options, [[], []], parent);
  const resizeObserver = new ResizeObserver(() => {
    const width = parent.clientWidth;
    if (width && width !== plot.width) plot.setSize({ width, height: plot.height });
  });
  resizeObserver.observe(parent);
  signal.addEventListener("abort", () => {
    resizeObserver.disconnect();
    plot.destroy();
  });
  return plot;
}

/** Creates the waveform chart. Its right edge is the current time, so it scrolls even if no data arrives. */
function createWaveformChart(parent, signal) {
  let times = [];
  let values = [];
  // The server changes the run ID when its waveform does not continue the previous one.
  let runId = 0;
  let minRange = 0;
  // Returns the current time on the recording's time axis.
  let getCurrentTime;
  const plot = createPlot(parent, signal, () => minRange);

  function appendSamples({ body: { wave, delay_s }, getAgeSeconds }) {
    if (wave?.run !== runId) {
      times = [];
      values = [];
      runId = wave?.run ?? 0;
      minRange = 0;
    }
    if (wave) {
      const allTimes = [...times, ...wave.time_s];
      const expiredCount = allTimes.filter((time) => time < wave.end_s - WINDOW_S).length;
      times = allTimes.slice(expiredCount);
      values = [...values, ...wave.volume].slice(expiredCount);
      minRange = wave.height;
      const estimateTime = () => wave.end_s + delay_s + getAgeSeconds();
      if (!getCurrentTime || Math.abs(getCurrentTime() - estimateTime()) > MAX_CLOCK_ERROR_S) {
        getCurrentTime = estimateTime;
      }
    }
    plot.setData([times, values], false);
    parent.dataset.newest = times.at(-1) ?? "";
  }

  function scrollChart() {
    if (!parent.clientWidth || document.hidden) return;
    const endTime = getCurrentTime?.() ?? 0;
    const windowSeconds = parent.clientWidth < NARROW_WIDTH_PX ? NARROW_WINDOW_S : WINDOW_S;
    plot.setScale("x", { min: endTime - windowSeconds, max: endTime });
  }

  /** Returns the query string that requests only the samples that the chart lacks. */
  const getQuery = () => (times.length ? `?run=${runId}&after=${times.at(-1)}` : "");

  const intervalId = setInterval(scrollChart, SCROLL_INTERVAL_MS);
  signal.addEventListener("abort", () => clearInterval(intervalId));
  return { appendSamples, getQuery };
}

function createTile(name) {
  const valueLabel = createElement("p.figure");
  const noteLabel = createElement("p.note");
  const nameLabel = createElement("p.name", name);
  const element = createElement("div.panel.tile", { "data-tile": name }, nameLabel, valueLabel, noteLabel);
  function render(value, note) {
    setText(valueLabel, value);
    setText(noteLabel, note);
  }
  return { name, element, render };
}

/** Returns [value, note] for each of TILE_NAMES. */
function formatTiles(status) {
  const { rate_bpm, posture, phase_deg, phase_reason, ti_s, te_s, ttot_s } = status.measures ?? {};
  const postureNote = status.measures && !posture ? "unknown" : EMPTY_NOTE;
  const phaseNote = phase_deg != null ? "rib cage to abdomen" : phase_reason || EMPTY_NOTE;
  return {
    Rate: [formatNumber(rate_bpm, 1), getRateNote(status)],
    Posture: [capitalize(posture || MISSING_VALUE_TEXT), postureNote],
    "Phase angle": [formatNumber(phase_deg, 0, "°"), phaseNote],
    Ti: [formatNumber(ti_s, 1, " s"), "inspiration"],
    Te: [formatNumber(te_s, 1, " s"), "expiration"],
    Ttot: [formatNumber(ttot_s, 1, " s"), "whole breath"],
  };
}

/** Creates the live panel. Pass each poll's response to `update`, and append `getQuery()` to the poll's path. */
export function createLivePanel(signal) {
  const tiles = TILE_NAMES.map(createTile);
  const ageLabel = createElement("span.age");
  const badges = createElement("div.badges");
  const chartContainer = createElement("div.wave");
  const element = createElement(
    "section.live",
    { hidden: "" },
    createElement("div.heading.row", createElement("h2", "Now"), ageLabel, badges),
    createElement(
      "div.stack",
      createElement("div.panel", createElement("p.chart-title", "Breathing"), chartContainer),
      createElement("div.tiles", ...tiles.map((tile) => tile.element)),
    ),
  );
  const chart = createWaveformChart(chartContainer, signal);
  let latestResponse;

  function getTitlePrefix({ isLive, isStopped, measures }) {
    if (measures?.pause_s) return "In a pause · ";
    return isLive || isStopped || element.hidden ? "" : "Not live · ";
  }

  function render() {
    if (!latestResponse) return;
    const row = latestResponse.body;
    const status = computeStatus(row, latestResponse.getAgeSeconds(), row.stale_s);
    const textsByName = formatTiles(status);
    for (const tile of tiles) tile.render(...textsByName[tile.name]);
    setText(ageLabel, status.ageText);
    // Only the warnings are passed, since the rest of the page describes the recording's source and error.
    renderBadges(badges, { warnings: row.warnings }, status);
    element.classList.toggle("stale", !status.isLive);
    element.classList.toggle("stopped", status.isStopped);
    setDocumentTitle(getTitlePrefix(status) + row.subject);
  }

  function update(response) {
    const { state, wave } = response.body;
    latestResponse = response;
    element.hidden = state === "ended" || (state === "silent" && !wave);
    chart.appendSamples(response);
    render();
  }

  return { element, update, render, getQuery: chart.getQuery };
}
