// The lanes of the timeline: horizontal strips that share one time axis.
//
// A lane has a `height` and `draw(viewport)`. The viewport (see drawing.js) also holds the viewer's state, including
// the `events` after the corrections. These members are optional:
//   name                        the label in the left margin
//   eventRow                    the `row` in `view.kinds` whose events the lane shows
//   isDetail                    whether the Sensors button hides the lane
//   isTimeAxis                  whether the lane is drawn without a grid and without clipping
//   getTitle(viewport)          returns [title, subtitle], drawn above the lane
//   getYAxis(viewport)          returns { range, ticks }, or null
//   getTooltip(time, viewport)  returns the text for a pointer at `time`

import {
  createYScale,
  drawCaption,
  drawDots,
  drawHatching,
  drawSignal,
  drawSteps,
  drawText,
  drawTimeLabels,
  drawVisibleIntervals,
  fillRectangle,
  getPixelsPerSecond,
  listMultiples,
  strokePath,
} from "./drawing.js";
import { capitalize, formatNumber } from "./format.js";
import { decodeSignal, searchSorted } from "./signals.js";

export const TIME_AXIS_HEIGHT_PX = 20;
const EVENT_LANE_HEIGHT_PX = 18;
// The zoom levels from which breaths are marked, and labelled with Ti and Te.
const MIN_BREATH_MARK_PX_PER_S = 2.5;
const MIN_BREATH_LABEL_PX_PER_S = 28;
// The longest visible range in which the text of markers is drawn.
const MAX_MARKER_LABEL_RANGE_S = 900;
// A narrower event is not shaded over the signals, since hundreds of them would hide the waveform.
const MIN_SHADING_WIDTH_PX = 5;
// A smaller axis range would exaggerate the variation of a steady rate.
const MIN_RATE_RANGE_BPM = 8;
const POSTURE_COLOURS = { supine: "#56b4e9", "left side": "#009e73", "right side": "#e69f00", prone: "#cc79a7" };
const POLARITY_LABELS = {
  measured: "inspiration is up",
  inferred: "inspiration is up, as inferred",
  unknown: "which way is inspiration is not known",
};

export const isNarrowScreen = () => innerWidth < 640;

/** Returns whether events of `kind` are shaded over the signals, besides being drawn in their event lane. */
export const isShadedKind = (view, kind) => !view.kinds[kind].strip || kind === "shallow";

/** Returns the lanes that `view` has data for, from top to bottom. */
export function createLanes(view, isEditable) {
  const timeAxis = { height: TIME_AXIS_HEIGHT_PX, isTimeAxis: true, draw: drawTimeLabels };
  const lanes = [
    ...listEventRows(view, isEditable).map((eventRow) => createEventLane(view, eventRow)),
    timeAxis,
    createBreathingLane(view, view.breathing, isNarrowScreen() ? 120 : 150),
    view.reference && createBreathingLane(view, view.reference, isNarrowScreen() ? 80 : 100),
    createRateLane(view),
    view.depth.some(Boolean) && createDepthLane(view),
    view.compartments && createPhaseLane(view),
    view.compartments && createCompartmentLane(view),
    ...view.sensors.map((sensor, index) => createSensorLane(view, sensor, index === 0)),
    timeAxis,
  ];
  return lanes.filter(Boolean);
}

/** Includes the empty rows that a correction could fill, so that the layout does not shift during editing. */
function listEventRows(view, isEditable) {
  const { rows: correctionRows, rivals: conflictingKinds } = view.corrections;
  const kinds = new Set([...view.events, ...correctionRows].map(({ kind }) => kind));
  for (const kind of isEditable ? Object.keys(conflictingKinds) : ["pause"]) kinds.add(kind);
  if (isEditable || correctionRows.length) kinds.add("excluded");
  if (view.sensors.length) kinds.add("speech");
  if (view.postures.length) kinds.add("turn");
  const orderedKinds = Object.keys(view.kinds).filter((kind) => kinds.has(kind));
  return [...new Set(orderedKinds.map((kind) => view.kinds[kind].row))];
}

function createEventLane(view, eventRow) {
  function draw(viewport) {
    const { top, height, theme } = viewport;
    if (view.unjudged.includes(eventRow)) {
      drawText(viewport, "not judged", viewport.left + 4, top + height / 2 + 0.5, theme.grey);
    }
    if (eventRow === "Posture") {
      drawVisibleIntervals(viewport, view.postures, ({ text }, left, width) => {
        fillRectangle(viewport, POSTURE_COLOURS[text] ?? theme.grey, 0.35, left, top + 2, width, height - 4);
        drawCaption(viewport, text, left, width);
      });
    }
    const events = viewport.events.filter(({ kind }) => view.kinds[kind].row === eventRow);
    drawVisibleIntervals(viewport, events, (event, left, width) => {
      drawEvent(viewport, event, view.kinds[event.kind], left, width);
    });
  }
  return { name: eventRow, eventRow, height: EVENT_LANE_HEIGHT_PX, draw };
}

/** Draws the bar of `event`: faded and struck through if it is not counted, and outlined if it was added. */
function drawEvent(viewport, event, { colour, strip }, left, width) {
  const { top, height, theme } = viewport;
  const centreY = top + height / 2;
  const bar = [left, top + 2, width, height - 4];
  const countedAlpha = width > 30 ? 0.5 : 0.9;
  if (event.kind === "excluded") drawHatching(viewport, left, width);
  else if (event.start_s === event.end_s) fillRectangle(viewport, colour, 1, left - 1, top + 1, 2.5, height - 2);
  else fillRectangle(viewport, colour, event.struck ? 0.12 : countedAlpha, ...bar);
  if (event.struck) fillRectangle(viewport, theme.ink, 0.8, left - 1, centreY, width + 2, 1);
  if (event.added) strokePath(viewport, theme.ink, 1, (context) => context.rect(...bar));

  const label = (strip && event.text) || event.kind;
  if (event.kind === "marker" && viewport.to - viewport.from < MAX_MARKER_LABEL_RANGE_S) {
    drawText(viewport, label, left + 5, centreY, theme.ink);
  } else if (!event.struck) {
    drawCaption(viewport, event.added ? `${label}, added` : label, left, width);
  }
}

/** Shades `intervals` in the colour of their `kind`. The reference's pauses have no `kind`. */
function shadeIntervals(viewport, view, intervals) {
  drawVisibleIntervals(viewport, intervals, ({ kind = "pause", struck }, left, width) => {
    if (width < MIN_SHADING_WIDTH_PX || struck || kind === "excluded") return;
    fillRectangle(viewport, view.kinds[kind].colour, 0.17, left, viewport.top, width, viewport.height);
  });
}

function shadeEvents(viewport, view) {
  const events = viewport.events.filter(({ kind }) => isShadedKind(view, kind));
  shadeIntervals(viewport, view, events);
}

function hatchExclusions(viewport) {
  const exclusions = viewport.events.filter(({ kind }) => kind === "excluded");
  drawVisibleIntervals(viewport, exclusions, (_, left, width) => drawHatching(viewport, left, width));
}

/** Returns the [low, high] that `signals` share: their robust range, widened by `headroomFactor`. */
function computeSignalRange({ from, to, gain }, signals, headroomFactor) {
  const ranges = signals.map((signal) => signal.computeRobustRange(from, to));
  const low = Math.min(...ranges.map((range) => range[0]));
  const high = Math.max(...ranges.map((range) => range[1]));
  const centre = (low + high) / 2;
  const halfRange = (headroomFactor * (high - low)) / 2 / gain || 1;
  return [centre - halfRange, centre + halfRange];
}

/** Returns a y axis over `range`, whose tick step is 1, 2 or 5 times a power of ten. */
function createYAxis(range) {
  const [low, high] = range;
  const powerOfTen = 10 ** Math.floor(Math.log10((high - low) / 3));
  const step = [1, 2, 5, 10].map((factor) => factor * powerOfTen).find((size) => size >= (high - low) / 4);
  return { range, ticks: listMultiples(step, low, high).map((tick) => Number(tick.toPrecision(6))) };
}

/** Draws a tick at each onset and a bar along each inspiration, in grey if the breath's quality is low. */
function drawBreathMarks(viewport, { onset_s, ti_s, te_s, clear }, colour) {
  const { timeToX, top, height, theme } = viewport;
  const bottom = top + height;
  const pixelsPerSecond = getPixelsPerSecond(viewport);
  if (pixelsPerSecond < MIN_BREATH_MARK_PX_PER_S) return;
  for (let index = Math.max(0, searchSorted(onset_s, viewport.from)); onset_s[index] < viewport.to; index++) {
    const onsetX = timeToX(onset_s[index]);
    const peakX = timeToX(onset_s[index] + ti_s[index]);
    const endX = timeToX(onset_s[index] + ti_s[index] + te_s[index]);
    const markColour = clear[index] ? colour : theme.grey;
    fillRectangle(viewport, markColour, 1, onsetX, bottom - 4, peakX - onsetX, 3);
    fillRectangle(viewport, markColour, 1, onsetX, bottom - 9, 1, 8);
    if (pixelsPerSecond < MIN_BREATH_LABEL_PX_PER_S) continue;
    fillRectangle(viewport, colour, 0.07, onsetX, top, peakX - onsetX, height);
    drawText(viewport, `Ti ${formatNumber(ti_s[index], 1)}`, (onsetX + peakX) / 2, bottom - 13, theme.muted, "center");
    drawText(viewport, `Te ${formatNumber(te_s[index], 1)}`, (peakX + endX) / 2, bottom - 13, theme.muted, "center");
  }
}

/** Returns the index of the breath that contains `time`, or -1. */
function findBreathIndex({ onset_s, ti_s, te_s }, time) {
  const index = searchSorted(onset_s, time);
  return time <= onset_s[index] + ti_s[index] + te_s[index] ? index : -1;
}

/** Creates the waveform lane of `source`, which is `view.breathing` or `view.reference`. */
function createBreathingLane(view, source, height) {
  const { name, polarity, breaths } = source;
  const signals = { volume: decodeSignal(source.volume), flow: decodeSignal(source.flow) };
  const computeRange = (viewport) => computeSignalRange(viewport, [signals[viewport.quantity]], 1.5);
  return {
    height,
    getTitle({ quantity }) {
      return [`${capitalize(name)}: ${quantity} (${signals[quantity].unit})`, POLARITY_LABELS[polarity]];
    },
    getYAxis: (viewport) => (signals[viewport.quantity].unit === "a.u." ? null : createYAxis(computeRange(viewport))),
    draw(viewport) {
      const colour = name === "reference" ? viewport.theme.orange : viewport.theme.blue;
      if (source === view.breathing) shadeEvents(viewport, view);
      else shadeIntervals(viewport, view, source.pauses);
      drawBreathMarks(viewport, breaths, colour);
      drawSignal(viewport, signals[viewport.quantity], createYScale(viewport, computeRange(viewport)), colour, 1.5);
      hatchExclusions(viewport);
    },
    getTooltip(time) {
      const index = findBreathIndex(breaths, time);
      if (index < 0) return "no breath";
      const timing = `Ti ${formatNumber(breaths.ti_s[index], 2)} s, Te ${formatNumber(breaths.te_s[index], 2)} s`;
      return breaths.clear[index] ? timing : `${timing}, unclear`;
    },
  };
}

/** Returns the [low, high] for the visible rates of `sources`, or null if there is none. */
function computeRateRange({ from, to }, sources) {
  let low = Infinity;
  let high = -Infinity;
  for (const { rates } of sources) {
    rates.rate_bpm.forEach((rate, index) => {
      if (rate === null || rates.end_s[index] <= from || rates.start_s[index] >= to) return;
      low = Math.min(low, rate);
      high = Math.max(high, rate);
    });
  }
  if (low > high) return null;
  const centre = (low + high) / 2;
  const halfRange = 0.6 * Math.max(high - low, MIN_RATE_RANGE_BPM);
  return [Math.max(0, centre - halfRange), centre + halfRange];
}

function createRateLane({ breathing, reference }) {
  const sources = [breathing, reference].filter(Boolean);
  return {
    height: 76,
    getTitle: () => ["Rate (breaths/min)", reference ? "the reference's is orange" : ""],
    getYAxis(viewport) {
      const range = computeRateRange(viewport, sources);
      return range && createYAxis(range);
    },
    draw(viewport) {
      const { theme, top, height } = viewport;
      const withheldIntervals = viewport.events.filter(({ kind }) => kind === "no rate");
      drawVisibleIntervals(viewport, withheldIntervals, ({ text }, left, width) => {
        fillRectangle(viewport, theme.grey, 0.16, left, top, width, height);
        drawCaption(viewport, `no rate: ${text}`, left, width, top + 9);
      });
      const range = computeRateRange(viewport, sources);
      if (range) {
        const valueToY = createYScale(viewport, range);
        // The reference's wider line goes below the estimate's.
        for (const { name, rates } of sources.toReversed()) {
          const [colour, lineWidth] = name === "reference" ? [theme.orange, 3.5] : [theme.blue, 2];
          drawSteps(viewport, rates.start_s, rates.end_s, rates.rate_bpm, valueToY, colour, lineWidth);
        }
      }
      hatchExclusions(viewport);
    },
    getTooltip(time) {
      const getRate = ({ start_s, rate_bpm }) => rate_bpm[searchSorted(start_s, time)];
      return sources.map(({ name, rates }) => `${name} ${formatNumber(getRate(rates), 1)}`).join(", ");
    },
  };
}

/** Creates a lane with a dot for each breath whose entry in `values` is not null. */
function createPerBreathLane(view, { title, subtitle = "", values, range, ticks, unit }) {
  const { breaths } = view.breathing;
  const peakTimes = breaths.onset_s.map((onset, index) => onset + breaths.ti_s[index]);
  return {
    height: 58,
    getTitle: () => [title, subtitle],
    getYAxis: () => ({ range, ticks }),
    draw(viewport) {
      shadeEvents(viewport, view);
      drawDots(viewport, peakTimes, values, createYScale(viewport, range), viewport.theme.blue);
    },
    getTooltip(time) {
      const value = values[findBreathIndex(breaths, time)];
      return value == null ? "not judged" : formatNumber(value, 0, unit);
    },
  };
}

function createDepthLane(view) {
  return createPerBreathLane(view, {
    title: "Depth of each breath (% of the usual)",
    values: view.depth.map((depth) => depth && 100 * depth),
    range: [-15, 215],
    ticks: [0, 100, 200],
    unit: " %",
  });
}

function createPhaseLane(view) {
  const { phase_deg, paradox_deg } = view.compartments;
  return createPerBreathLane(view, {
    title: "Angle between rib cage and abdomen (°)",
    subtitle: `paradoxical over ${paradox_deg}°`,
    values: phase_deg,
    range: [-20, 200],
    ticks: [0, paradox_deg, 180],
    unit: "°",
  });
}

function createCompartmentLane(view) {
  const ribCage = decodeSignal(view.compartments.rib_cage);
  const abdomen = decodeSignal(view.compartments.abdomen);
  return {
    height: 70,
    isDetail: true,
    getTitle: () => ["Rib cage (blue) and abdomen (red)", "their signs hold only where a breath has an angle"],
    draw(viewport) {
      const valueToY = createYScale(viewport, computeSignalRange(viewport, [ribCage, abdomen], 1.5));
      shadeEvents(viewport, view);
      drawSignal(viewport, ribCage, valueToY, viewport.theme.blue, 1.3);
      drawSignal(viewport, abdomen, valueToY, viewport.theme.vermillion, 1.3);
    },
  };
}

function createSensorLane(view, sensor, hasTitle) {
  const signal = decodeSignal(sensor);
  const computeRange = (viewport) => computeSignalRange(viewport, [signal], 1.4);
  return {
    name: `Sensor ${sensor.number}`,
    height: view.sensors.length > 4 ? 36 : 52,
    isDetail: true,
    getTitle: hasTitle ? () => ["Each sensor's own motion", "up may be either way"] : null,
    draw(viewport) {
      shadeEvents(viewport, view);
      drawSignal(viewport, signal, createYScale(viewport, computeRange(viewport)), viewport.theme.muted, 1.1);
      hatchExclusions(viewport);
    },
    getTooltip(_, viewport) {
      const [low, high] = computeRange(viewport);
      const scaleText = `the lane is ${Number((high - low).toPrecision(2))} mg high`;
      return sensor.about ? `${sensor.about}; ${scaleText}` : scaleText;
    },
  };
}
