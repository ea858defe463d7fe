// Canvas drawing primitives.
//
// A `viewport` describes one lane during one redraw: its box in CSS pixels (`left`, `top`, `width`, `height`), the
// visible range in seconds (`from`, `to`), `timeToX(time)`, the canvas's `context`, and the page's colours (`theme`).

import { formatTimestamp } from "./format.js";

export const CANVAS_FONT = "11.5px system-ui, sans-serif";
const TICK_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
const MIN_TICK_SPACING_PX = 64;
const MIN_CAPTION_WIDTH_PX = 30;
const HATCH_SPACING_PX = 9;
// With more samples per device pixel than this, a signal is drawn as its min-max envelope.
const MAX_SAMPLES_PER_PIXEL = 1.5;

export const getPixelsPerSecond = ({ timeToX }) => timeToX(1) - timeToX(0);

/** Returns a function that maps the values from `low` to `high` to y coordinates in the lane. */
export function createYScale({ top, height }, [low, high]) {
  return (value) => top + height * (1 - (value - low) / (high - low || 1));
}

export function fillRectangle({ context }, colour, alpha, left, top, width, height) {
  context.fillStyle = colour;
  context.globalAlpha = alpha;
  context.fillRect(left, top, width, height);
  context.globalAlpha = 1;
}

export function drawText({ context }, text, x, y, colour, align = "left") {
  context.fillStyle = colour;
  context.textAlign = align;
  context.fillText(text, x, y);
}

/** Strokes the path that `buildPath(context)` defines. */
export function strokePath({ context }, colour, lineWidth, buildPath) {
  context.beginPath();
  buildPath(context);
  Object.assign(context, { strokeStyle: colour, lineWidth, lineJoin: "bevel" });
  context.stroke();
}

/** Calls `draw()` with the canvas clipped to the part of the lane that starts at `left` and has `width`. */
export function drawClipped({ context, top, height }, left, width, draw) {
  context.save();
  context.beginPath();
  context.rect(left, top, width, height);
  context.clip();
  draw();
  context.restore();
}

/** Returns the multiples of `step` from `low` to `high`. */
export function listMultiples(step, low, high) {
  const firstFactor = Math.ceil(low / step);
  const length = Math.floor(high / step) - firstFactor + 1;
  return Array.from({ length }, (_, index) => (firstFactor + index) * step);
}

export function computeTimeTicks({ from, to, width }) {
  const minStep = (MIN_TICK_SPACING_PX * (to - from)) / width;
  const day = TICK_STEPS_S.at(-1);
  const step = TICK_STEPS_S.find((seconds) => seconds >= minStep) ?? day * Math.ceil(minStep / day);
  return listMultiples(step, from, to);
}

export function drawTimeLabels(viewport) {
  const { context, left, top, width, height, theme } = viewport;
  for (const time of computeTimeTicks(viewport)) {
    const label = formatTimestamp(time);
    const x = viewport.timeToX(time);
    const labelRight = x + context.measureText(label).width / 2;
    if (labelRight <= left + width) drawText(viewport, label, x, top + height / 2 + 1, theme.muted, "center");
  }
}

/** Calls `draw(interval, left, width)` for each visible one of `intervals`, with a `width` of at least 1 px. */
export function drawVisibleIntervals(viewport, intervals, draw) {
  for (const interval of intervals) {
    if (interval.end_s < viewport.from || interval.start_s > viewport.to) continue;
    const left = Math.max(viewport.timeToX(interval.start_s), viewport.left);
    const right = Math.min(viewport.timeToX(interval.end_s), viewport.left + viewport.width);
    draw(interval, left, Math.max(right - left, 1));
  }
}

/** Draws `text` at `left` if it fits in `width`. */
export function drawCaption(viewport, text, left, width, y = viewport.top + viewport.height / 2 + 0.5) {
  if (width > MIN_CAPTION_WIDTH_PX && viewport.context.measureText(text).width + 8 < width) {
    drawText(viewport, text, left + 4, y, viewport.theme.ink);
  }
}

/** Draws `signal` as a line, or as an envelope when zoomed out. Missing samples leave a gap. */
export function drawSignal(viewport, signal, valueToY, colour, lineWidth) {
  const { from, to, top, width, height } = viewport;
  const startIndex = Math.floor(signal.timeToIndex(from));
  const stopIndex = Math.min(signal.length, signal.timeToIndex(to) + 2);
  const sampleCount = stopIndex - startIndex;
  // A line that extends far outside the lane is slow to draw.
  const toClampedY = (value) => Math.max(top - height, Math.min(top + 2 * height, valueToY(value)));
  if (sampleCount > MAX_SAMPLES_PER_PIXEL * width * devicePixelRatio) {
    drawEnvelope(viewport, signal, toClampedY, colour);
    return;
  }
  strokePath(viewport, colour, sampleCount > width / 2 ? 1 : lineWidth, (context) => {
    let isPreviousValid = false;
    for (let index = startIndex; index < stopIndex; index++) {
      const value = signal.getSample(index);
      const isValid = !Number.isNaN(value);
      const x = viewport.timeToX(signal.indexToTime(index));
      if (isValid && isPreviousValid) context.lineTo(x, toClampedY(value));
      else if (isValid) context.moveTo(x, toClampedY(value));
      isPreviousValid = isValid;
    }
  });
}

function drawEnvelope({ context, from, to, left, width }, signal, valueToY, colour) {
  const columnWidth = 1 / Math.min(2, devicePixelRatio);
  const secondsPerPixel = (to - from) / width;
  context.fillStyle = colour;
  for (let x = 0; x < width; x += columnWidth) {
    const [min, max] = signal.findExtrema(from + x * secondsPerPixel, from + (x + columnWidth) * secondsPerPixel);
    if (min <= max) context.fillRect(left + x, valueToY(max) - 0.4, columnWidth, valueToY(min) - valueToY(max) + 0.8);
  }
}

/** Draws a horizontal line for each non-null one of `values`, from its start time to its end time. */
export function drawSteps(viewport, startTimes, endTimes, values, valueToY, colour, lineWidth) {
  const { from, to, timeToX } = viewport;
  values.forEach((value, index) => {
    if (value === null || endTimes[index] < from || startTimes[index] > to) return;
    const left = timeToX(Math.max(startTimes[index], from));
    const right = timeToX(Math.min(endTimes[index], to));
    fillRectangle(viewport, colour, 1, left, valueToY(value) - lineWidth / 2, Math.max(right - left, 1.5), lineWidth);
  });
}

/** Draws a dot for each non-null one of `values`. A value above the lane is drawn at its top edge. */
export function drawDots(viewport, times, values, valueToY, colour) {
  const { context, from, to, top, timeToX } = viewport;
  const size = getPixelsPerSecond(viewport) > 1 ? 4 : 1.5;
  context.fillStyle = colour;
  values.forEach((value, index) => {
    if (value === null || times[index] < from || times[index] > to) return;
    context.fillRect(timeToX(times[index]) - size / 2, Math.max(top, valueToY(value) - size / 2), size, size);
  });
}

/** Fades and hatches the part of the lane that starts at `left` and has `width`, to mark it as excluded. */
export function drawHatching(viewport, left, width) {
  const { top, height, theme } = viewport;
  function buildDiagonals(context) {
    for (let x = left - height; x < left + width; x += HATCH_SPACING_PX) {
      context.moveTo(x, top + height);
      context.lineTo(x + height, top);
    }
  }
  fillRectangle(viewport, theme.paper, 0.55, left, top, width, height);
  drawClipped(viewport, left, Math.max(width, 2), () => strokePath(viewport, theme.grey, 1, buildDiagonals));
}
