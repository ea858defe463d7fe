// The viewer's two canvases: the lanes of the visible range, and the minimap of the whole recording.

import { createElement, getCssColour, setTextOrHide } from "./dom.js";
import {
  CANVAS_FONT,
  computeTimeTicks,
  createYScale,
  drawClipped,
  drawText,
  drawVisibleIntervals,
  fillRectangle,
  strokePath,
} from "./drawing.js";
import { formatTimestamp } from "./format.js";
import { TIME_AXIS_HEIGHT_PX } from "./lanes.js";

// The left margin for lane names and tick labels. viewer.css has the same value.
const GUTTER_WIDTH_PX = 62;
const TITLE_HEIGHT_PX = 22;
const MINIMAP_HEIGHT_PX = 26;
const MINIMAP_TRACK_HEIGHT_PX = 6;
const MINIMAP_TRACK_BY_EVENT_ROW = { Pauses: 0, Shallow: 1, Paradox: 1, Activity: 2, Withheld: 2 };
const THEME_COLOUR_NAMES = ["ink", "muted", "grey", "rule", "paper", "ground", "blue", "orange", "vermillion"];

const readTheme = () => Object.fromEntries(THEME_COLOUR_NAMES.map((name) => [name, getCssColour(name)]));

/** Resizes and clears `canvas`, and returns its context. `width`, `height` and the context are in CSS pixels. */
function resetCanvas(canvas, width, height) {
  const deviceWidth = Math.round(width * devicePixelRatio);
  const deviceHeight = Math.round(height * devicePixelRatio);
  if (canvas.width !== deviceWidth || canvas.height !== deviceHeight) {
    canvas.width = deviceWidth;
    canvas.height = deviceHeight;
    canvas.style.height = `${height}px`;
  }
  const context = canvas.getContext("2d");
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, width, height);
  return Object.assign(context, { font: CANVAS_FONT, textBaseline: "middle" });
}

function drawTitle(viewport, [title, subtitle]) {
  const { context, left, top, width, theme } = viewport;
  context.font = `600 ${CANVAS_FONT}`;
  drawText(viewport, title, left, top - 8, theme.ink);
  const subtitleOffset = context.measureText(title).width + 10;
  context.font = CANVAS_FONT;
  if (subtitleOffset + context.measureText(subtitle).width < width) {
    drawText(viewport, subtitle, left + subtitleOffset, top - 8, theme.muted);
  }
}

function drawGrid(viewport, yAxis) {
  const { left, top, width, height, theme } = viewport;
  for (const time of computeTimeTicks(viewport)) {
    fillRectangle(viewport, theme.rule, 0.7, Math.round(viewport.timeToX(time)), top, 1, height);
  }
  fillRectangle(viewport, theme.rule, 1, left, top + height - 1, width, 1);
  if (!yAxis) return;
  const valueToY = createYScale(viewport, yAxis.range);
  for (const value of yAxis.ticks) {
    const y = Math.round(valueToY(value));
    fillRectangle(viewport, theme.rule, 0.7, left, y, width, 1);
    drawText(viewport, String(value).replace("-", "−"), left - 6, y, theme.muted, "right");
  }
}

function drawLane(viewport) {
  const { lane, left, top, width, height, theme } = viewport;
  if (lane.isTimeAxis) return lane.draw(viewport);
  if (lane.getTitle) drawTitle(viewport, lane.getTitle(viewport));
  if (lane.name) drawText(viewport, lane.name, left - 6, top + height / 2 + 0.5, theme.muted, "right");
  drawGrid(viewport, lane.getYAxis?.(viewport));
  drawClipped(viewport, left, width, () => lane.draw(viewport));
}

/** Shades `selection` from the top of the canvas down to `height`, and draws a line at each of its edges. */
function drawSelection(viewport, selection, height) {
  const { from, timeToX, theme } = viewport;
  drawVisibleIntervals(viewport, [selection], ({ start_s, end_s }, left, width) => {
    fillRectangle(viewport, theme.ink, 0.05, left, 0, width, height);
    for (const time of [start_s, end_s]) {
      if (time >= from) fillRectangle(viewport, theme.ink, 0.7, timeToX(time) - 0.5, 0, 1, height);
    }
  });
}

/** Draws the counted events of the whole recording, and an outline of the visible range. */
function drawMinimap(canvas, view, { from, to, events, width, theme }) {
  const timeToX = (time) => (time / view.duration_s) * width;
  const context = resetCanvas(canvas, width, MINIMAP_HEIGHT_PX);
  const viewport = { context, from: 0, to: view.duration_s, left: 0, width, timeToX };
  fillRectangle(viewport, theme.ground, 1, 0, 0, width, MINIMAP_HEIGHT_PX);
  drawVisibleIntervals(viewport, events, ({ kind, struck }, left, eventWidth) => {
    const track = MINIMAP_TRACK_BY_EVENT_ROW[view.kinds[kind].row];
    if (struck || track === undefined) return;
    const colour = kind === "excluded" ? theme.ink : view.kinds[kind].colour;
    const top = 4 + track * MINIMAP_TRACK_HEIGHT_PX;
    fillRectangle(viewport, colour, 0.85, left, top, eventWidth, MINIMAP_TRACK_HEIGHT_PX);
  });
  const outlineLeft = Math.min(timeToX(from) + 1, width - 4);
  const outlineWidth = Math.max(timeToX(to - from) - 2, 3);
  strokePath(viewport, theme.blue, 2, () => context.rect(outlineLeft, 1, outlineWidth, MINIMAP_HEIGHT_PX - 2));
}

/** Creates the canvases for `lanes`, and the `surface` that receives pointer events. */
export function createTimeline(view, lanes) {
  const canvas = createElement("canvas.lanes", {
    role: "img",
    "aria-label": "The events and signals of the stretch in view",
  });
  const minimap = createElement("canvas.overview", { role: "img", "aria-label": "The whole recording" });
  const cursorLine = createElement("div.cursor-line", { hidden: "" });
  const tooltip = createElement("div.tooltip", { hidden: "" });
  const surface = createElement("div.surface", cursorLine, tooltip);
  const element = createElement("div.timeline", { tabindex: "-1" }, canvas, surface);
  // One for each lane of the latest redraw.
  let viewports = [];

  /** Redraws both canvases for the viewer's `state`. */
  function draw(state) {
    const { from, to, selection } = state;
    const width = element.clientWidth - GUTTER_WIDTH_PX;
    if (width <= 0) return;
    const boxes = [];
    let canvasHeight = 0;
    for (const lane of lanes.filter(({ isDetail }) => state.showDetails || !isDetail)) {
      const top = canvasHeight + (lane.getTitle ? TITLE_HEIGHT_PX : 0);
      boxes.push({ lane, top, height: lane.height });
      canvasHeight = top + lane.height;
    }
    const canvasViewport = {
      ...state,
      context: resetCanvas(canvas, GUTTER_WIDTH_PX + width, canvasHeight),
      theme: readTheme(),
      left: GUTTER_WIDTH_PX,
      width,
      timeToX: (time) => GUTTER_WIDTH_PX + ((time - from) / (to - from)) * width,
    };
    viewports = boxes.map((box) => ({ ...canvasViewport, ...box }));
    for (const viewport of viewports) drawLane(viewport);
    if (selection) drawSelection(canvasViewport, selection, canvasHeight - TIME_AXIS_HEIGHT_PX);
    drawMinimap(minimap, view, canvasViewport);
  }

  /** Returns the position of a pointer event: its `time`, its `fraction` of the width, and its lane's `viewport`. */
  function getPointerPosition({ clientX, clientY }) {
    const box = surface.getBoundingClientRect();
    const { from, to } = viewports[0];
    const fraction = (clientX - box.left) / box.width;
    const y = clientY - box.top;
    const viewport = viewports.find(({ top, height }) => y < top + height) ?? viewports.at(-1);
    return { fraction, time: from + fraction * (to - from), secondsPerPixel: (to - from) / box.width, y, viewport };
  }

  /** Shows the cursor line at `position`, with its time and `text`, which defaults to the lane's tooltip. */
  function showTooltip({ fraction, time, y, viewport }, text) {
    const parts = [formatTimestamp(time, 1), text || viewport.lane.getTooltip?.(time, viewport)];
    cursorLine.hidden = false;
    setTextOrHide(tooltip, parts.filter(Boolean).join(" · "));
    const x = fraction * surface.clientWidth;
    cursorLine.style.left = `${x}px`;
    tooltip.style.top = `${y + 18}px`;
    const maxLeft = surface.clientWidth - tooltip.offsetWidth;
    tooltip.style.left = `${Math.max(-GUTTER_WIDTH_PX, Math.min(x + 10, maxLeft))}px`;
  }

  function hideTooltip() {
    cursorLine.hidden = true;
    setTextOrHide(tooltip, "");
  }

  return { element, surface, minimap, draw, getPointerPosition, showTooltip, hideTooltip };
}
