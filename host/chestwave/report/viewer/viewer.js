// The viewer's state, toolbar and navigation. `view` is the result of `build_viewer_data` in data.py.

import { createButton, createElement, setText } from "./dom.js";
import { createCorrectionTable, createEditor } from "./editor.js";
import { capitalize, formatDuration, formatTimeOfDay, formatTimestamp } from "./format.js";
import { addKeyboardListener, addPointerListeners, MOUSE_TOLERANCE_PX } from "./input.js";
import { createLanes, isNarrowScreen } from "./lanes.js";
import { computeOverlap, getDuration, listEvents } from "./preview.js";
import {
  createRowSelection,
  describeSelection,
  findAdjacentEvent,
  findEventAtPointer,
  findSelectionIndex,
  listNavigableEvents,
  resolveEventId,
  resolveSelection,
} from "./selection.js";
import { searchSorted } from "./signals.js";
import { createTimeline } from "./timeline.js";

const MIN_RANGE_S = 2;
// The minimum range around an opened event, which includes enough breaths on each side for comparison.
const MIN_EVENT_RANGE_S = 120;
// Browsers limit the rate of history updates.
const URL_DEBOUNCE_MS = 200;
const GAIN_STEP = 1.5;
const NAVIGATION_HELP =
  "Click an event to open it. Drag to zoom, or turn the wheel with Ctrl. Keys: N and P next and previous event, " +
  "← → slide, + − zoom, 0 all, Shift with ↑ ↓ taller and flatter.";
const EDITING_HELP =
  " Drag with Shift, or press I and O, to mark a stretch. R rejects the event and X excludes. " +
  "A, S, D, C and V add a pause, a shallow or a paradoxical episode, a cough or speech. " +
  "T writes a note, Z undoes and W saves.";

/** Returns the URL's hash before "?", which belongs to the host page. The viewer's parameters follow it. */
const getHashRoute = () => location.hash.split("?")[0] || "#";

function describeRange(view, { from, to }) {
  const text = `${formatTimestamp(from)} to ${formatTimestamp(to)} · ${formatDuration(to - from)}`;
  return view.started ? `${text} · clock time ${formatTimeOfDay(view.started, from)}` : text;
}

/** Returns an option element for each kind that occurs in `events`, labelled with its count. */
function createKindOptions(view, events) {
  return Object.entries(view.kinds).flatMap(([kind, { plural }]) => {
    const kindEvents = events.filter((event) => event.kind === kind);
    if (!kindEvents.length) return [];
    const count = kindEvents.filter(({ struck }) => !struck).length;
    const countText = count < kindEvents.length ? `${count} left of ${kindEvents.length}` : count;
    return [createElement("option", { value: kind }, `${capitalize(plural)} (${countText})`)];
  });
}

/**
 * Replaces the content of `parent` with a viewer of `view`. The URL holds the visible range and the selected event.
 *
 * `signal` removes the global listeners when it aborts. `edits` is the recording's EditHistory.
 * `saveCsv` enables editing; see `createEditor` for it and for `canSaveUnchanged`.
 * `state` is modified in place. Pass the same object again to keep the range and settings for a new analysis.
 */
export function mountViewer(parent, view, { signal, edits, saveCsv, canSaveUnchanged = false, state = {} }) {
  const { duration_s } = view;
  const isRemount = "events" in state;
  if (!isRemount) {
    Object.assign(state, {
      from: 0,
      to: duration_s,
      isFullRange: true,
      events: [],
      selection: null,
      kindFilter: "",
      quantity: view.quantity,
      gain: 1,
      showDetails: true,
      isMarking: false,
    });
  }
  const timeline = createTimeline(view, createLanes(view, Boolean(saveCsv)));
  const route = getHashRoute();
  let animationFrameId = 0;
  let urlTimeoutId = 0;
  let hoverPosition = null;

  // Rendering

  function updateState(changes) {
    Object.assign(state, changes);
    renderControls();
    // Several state changes in one animation frame share one redraw.
    animationFrameId ||= requestAnimationFrame(() => {
      animationFrameId = 0;
      timeline.draw(state);
    });
    clearTimeout(urlTimeoutId);
    urlTimeoutId = setTimeout(writeUrl, URL_DEBOUNCE_MS);
  }

  function renderControls() {
    const { from, to, selection } = state;
    const countedEvents = listNavigableEvents(state).filter(({ struck }) => !struck);
    const index = findSelectionIndex(countedEvents, selection);
    const indexText = index < 0 ? "" : ` · ${index + 1} of ${countedEvents.length}`;
    setText(selectionLabel, selection ? describeSelection(view, selection) + indexText : "");
    setText(rangeLabel, describeRange(view, state));
    Object.assign(parent.dataset, { from, to });
    previousButton.disabled = !findAdjacentEvent(view, state, -1);
    nextButton.disabled = !findAdjacentEvent(view, state, 1);
    volumeButton.setAttribute("aria-pressed", state.quantity === "volume");
    flowButton.setAttribute("aria-pressed", state.quantity === "flow");
    detailsButton.setAttribute("aria-pressed", state.showDetails);
    timeline.surface.classList.toggle("marking", state.isMarking);
  }

  /** Recomputes the events from `edits`, and selects the counterpart of `selection` among them. */
  function applyEdits(selection = state.selection) {
    state.events = listEvents(view, edits.rows);
    const options = createKindOptions(view, state.events);
    if (!options.some(({ value }) => value === state.kindFilter)) state.kindFilter = "";
    kindSelect.replaceChildren(createElement("option", { value: "" }, "All events"), ...options);
    kindSelect.value = state.kindFilter;
    correctionTable.render(state.events);
    setSelection(selection && resolveSelection(selection, state.events, edits.rows));
  }

  // The visible range

  const getRangeWidth = () => state.to - state.from;
  const getRangeCentre = () => (state.from + state.to) / 2;
  const scrollToViewer = () => element.scrollIntoView({ block: "start" });

  /** Shows the times from `start` to `end`, adjusted to lie within the recording and to span at least MIN_RANGE_S. */
  function setRange(start, end) {
    const width = Math.min(duration_s, Math.max(MIN_RANGE_S, end - start));
    const from = Math.max(0, Math.min(duration_s - width, (start + end - width) / 2));
    timeline.hideTooltip();
    updateState({ from, to: from + width, isFullRange: width >= duration_s });
  }

  const setCentredRange = (width, centre = getRangeCentre()) => setRange(centre - width / 2, centre + width / 2);
  const scaleRange = (factor) => setCentredRange(factor * getRangeWidth());
  const panRange = (fraction) => setCentredRange(getRangeWidth(), getRangeCentre() + fraction * getRangeWidth());

  function zoomToInterval({ start_s, end_s }) {
    const minWidth = isNarrowScreen() ? MIN_EVENT_RANGE_S / 2 : MIN_EVENT_RANGE_S;
    setCentredRange(Math.max(minWidth, 2 * (end_s - start_s)), (start_s + end_s) / 2);
  }

  function zoomToBreath() {
    const { onset_s, ti_s, te_s } = view.breathing.breaths;
    const index = Math.max(0, searchSorted(onset_s, getRangeCentre()));
    const period = ti_s[index] + te_s[index];
    if (period) setCentredRange(1.5 * period, onset_s[index] + period / 2);
    else setCentredRange(6);
  }

  // The selection

  function setSelection(selection) {
    updateState({ selection });
    editor?.render();
  }

  function clearSelection() {
    state.isMarking = false;
    setSelection(null);
  }

  function toggleMarking() {
    updateState({ isMarking: !state.isMarking });
    editor.render();
  }

  function openEvent(event) {
    if (!event) return;
    setSelection(event);
    zoomToInterval(event);
  }

  const openAdjacentEvent = (step) => openEvent(findAdjacentEvent(view, state, step));

  function openRow(row) {
    openEvent(createRowSelection(row, state.events));
    scrollToViewer();
  }

  /** Selects `interval`. If it overlaps the selected exclusion or added event, it becomes an edit of that. */
  function selectInterval(interval) {
    const { activeRow, sourceRows, struck } = state.selection ?? {};
    const isEditable = activeRow && !struck && activeRow.action !== "reject";
    const isEdit = isEditable && sourceRows.some((row) => computeOverlap(row, interval) > 0);
    setSelection(isEdit ? { ...interval, activeRow, sourceRows } : interval);
  }

  /** Returns the interval between two times in any order, clamped to the recording. */
  function createInterval(...times) {
    const clampedTimes = times.map((time) => Math.max(0, Math.min(duration_s, time)));
    return { start_s: Math.min(...clampedTimes), end_s: Math.max(...clampedTimes) };
  }

  /** Moves the edge opposite `fixedEdge` ("start_s" or "end_s") to the mouse, or else to the centre of the range. */
  function moveSelectionEdge(fixedEdge) {
    const { selection } = state;
    const time = hoverPosition ? state.from + hoverPosition.fraction * getRangeWidth() : getRangeCentre();
    if (selection && !selection.kind) selectInterval(createInterval(time, selection[fixedEdge]));
    else setSelection(createInterval(time, time));
  }

  // The URL

  function formatHash() {
    const { from, to, selection } = state;
    const hash = `${route}?from=${Number(from.toFixed(2))}&to=${Number(to.toFixed(2))}`;
    if (selection?.kind) return `${hash}&event=${encodeURIComponent(selection.kind)}@${selection.start_s.toFixed(2)}`;
    return getRangeWidth() >= duration_s ? route : hash;
  }

  function writeUrl() {
    if (signal.aborted || getHashRoute() !== route) return;
    if (formatHash() !== (location.hash || "#")) history.replaceState(null, "", formatHash());
  }

  /** Restores the range and the selection from the URL, and scrolls to the viewer if the URL has parameters. */
  function readUrl() {
    const parameters = new URLSearchParams(location.hash.split("?")[1]);
    const from = parseFloat(parameters.get("from"));
    const to = parseFloat(parameters.get("to"));
    const { event, time } = resolveEventId(state.events, parameters.get("event"));
    setSelection(event);
    if (from < to) setRange(from, to);
    else if (event || time >= 0) zoomToInterval(event ?? { start_s: time, end_s: time });
    else setRange(0, duration_s);
    if (parameters.size > 0) scrollToViewer();
  }

  /** Calls `navigate` and adds a history entry, so that the browser's Back button reverts it. */
  function navigateWithHistory(navigate) {
    writeUrl();
    navigate();
    if (formatHash() !== location.hash) history.pushState(null, "", formatHash());
  }

  // Pointer callbacks

  function onHover(position) {
    hoverPosition = position;
    const event = position && findEventAtPointer(view, state.events, position, MOUSE_TOLERANCE_PX);
    timeline.surface.classList.toggle("on-event", Boolean(event));
    if (!position) return timeline.hideTooltip();
    const isOverEventBar = event && position.viewport.lane.eventRow;
    timeline.showTooltip(position, isOverEventBar && describeSelection(view, event));
  }

  function onClick(position, tolerancePx) {
    const event = findEventAtPointer(view, state.events, position, tolerancePx);
    if (!event) {
      setSelection(null);
      // A touch screen has no hover.
      timeline.showTooltip(position);
      return;
    }
    const needsZoom = getRangeWidth() > 3 * Math.max(MIN_EVENT_RANGE_S, getDuration(event));
    if (needsZoom) navigateWithHistory(() => openEvent(event));
    else setSelection(event);
  }

  const onDrag = (startTime, time) => setSelection(createInterval(startTime, time));

  /** Keeps the dragged interval selected if `isMarking`, and otherwise zooms to it. */
  function onDragEnd(isMarking) {
    const { selection } = state;
    state.isMarking = false;
    setSelection(isMarking && editor ? selection : null);
    if (!state.selection) navigateWithHistory(() => setRange(selection.start_s, selection.end_s));
  }

  // Elements and listeners

  const focusTimeline = () => timeline.element.focus({ preventScroll: true });
  const editorHost = { state, selectInterval, zoomToInterval, applyEdits, toggleMarking, focusTimeline };
  const editor = saveCsv && createEditor(view, edits, editorHost, saveCsv, canSaveUnchanged);
  const correctionTable = createCorrectionTable(view, edits, openRow, editor?.removeRows);
  const kindSelect = createElement("select", {
    "aria-label": "Kind of event",
    onchange: () => updateState({ kindFilter: kindSelect.value }),
  });
  const previousButton = createButton("‹ Previous", () => openAdjacentEvent(-1), "p", "Previous event");
  const nextButton = createButton("Next ›", () => openAdjacentEvent(1), "n", "Next event");
  const volumeButton = createButton("Volume", () => updateState({ quantity: "volume" }));
  const flowButton = createButton("Flow", () => updateState({ quantity: "flow" }));
  const detailsButton = createButton("Sensors", () => updateState({ showDetails: !state.showDetails }));
  const zoomButtons = [
    createButton("All", () => setRange(0, duration_s), "0"),
    duration_s > 600 && createButton("10 min", () => setCentredRange(600)),
    duration_s > 60 && createButton("1 min", () => setCentredRange(60)),
    createButton("One breath", zoomToBreath),
    createButton("−", () => scaleRange(2), "-", "Zoom out"),
    createButton("+", () => scaleRange(0.5), "+", "Zoom in"),
  ];
  const toolbar = createElement(
    "div.tools",
    createElement("div.group", ...zoomButtons),
    createElement("div.group", previousButton, kindSelect, nextButton),
    createElement("div.group", volumeButton, flowButton, view.sensors.length > 0 && detailsButton),
  );
  const selectionLabel = createElement("strong", { "aria-live": "polite" });
  const rangeLabel = createElement("span");
  const element = createElement(
    "div.viewer",
    createElement("div.controls", toolbar, editor?.element, createElement("p.showing", selectionLabel, rangeLabel)),
    timeline.minimap,
    timeline.element,
    createElement("p.note.shortcuts", NAVIGATION_HELP + (editor ? EDITING_HELP : "")),
    correctionTable.element,
  );
  parent.replaceChildren(element);

  addPointerListeners(timeline, duration_s, { state, setRange, onHover, onClick, onDrag, onDragEnd });
  const keyActions = {
    ArrowLeft: () => panRange(-0.25),
    ArrowRight: () => panRange(0.25),
    "=": () => scaleRange(0.5),
    Escape: clearSelection,
  };
  if (editor) {
    keyActions.i = () => moveSelectionEdge("end_s");
    keyActions.o = () => moveSelectionEdge("start_s");
    keyActions.t = editor.focusNote;
  }
  const shiftKeyActions = {
    ArrowUp: () => updateState({ gain: state.gain * GAIN_STEP }),
    ArrowDown: () => updateState({ gain: state.gain / GAIN_STEP }),
  };
  addKeyboardListener(element, keyActions, shiftKeyActions, signal);
  // popstate precedes hashchange, and a pending writeUrl between them would overwrite the new URL.
  addEventListener("popstate", () => clearTimeout(urlTimeoutId), { signal });
  addEventListener("hashchange", () => getHashRoute() === route && readUrl(), { signal });
  const resizeObserver = new ResizeObserver(() => timeline.draw(state));
  resizeObserver.observe(timeline.minimap);
  signal.addEventListener("abort", () => resizeObserver.disconnect());

  applyEdits();
  if (isRemount) setRange(state.from, state.isFullRange ? duration_s : state.to);
  else readUrl();
  timeline.draw(state);
}
