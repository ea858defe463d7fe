// Finding and describing the viewer's selection.
//
// A selection is an event from `listEvents` in preview.js, or an interval without a `kind`. To edit another of an
// event's `sourceRows`, it is a copy with that row as `activeRow` and the event as `original`.

import { capitalize, formatDuration, formatTimestamp } from "./format.js";
import { isShadedKind } from "./lanes.js";
import { getDuration, isSameCorrection } from "./preview.js";

// A link still opens its event if a later analysis has delayed the event's start by up to this much.
const EVENT_LINK_TOLERANCE_S = 5;

/** Returns the value of the URL's `event` parameter for `event`. */
const getEventId = (event) => `${event.kind}@${event.start_s.toFixed(2)}`;

export function describeSelection(view, selection) {
  const { kind, text, start_s, added, struck } = selection;
  let name = kind ? capitalize(view.kinds[kind].noun) : "Marked stretch";
  if (text) name += kind === "marker" ? ` “${text}”` : ` (${text})`;
  const duration = getDuration(selection);
  const parts = [
    `${name} at ${formatTimestamp(start_s)}`,
    duration > 0 && formatDuration(duration),
    added && "added",
    struck,
  ];
  return parts.filter(Boolean).join(", ");
}

/** Returns the events that Previous and Next visit. */
export function listNavigableEvents({ events, kindFilter }) {
  if (kindFilter) return events.filter(({ kind }) => kind === kindFilter);
  return events.filter(({ kind }) => kind !== "no rate" && kind !== "disagreement");
}

export const findSelectionIndex = (events, selection) => events.indexOf(selection?.original ?? selection);

/**
 * Returns the next (`step` 1) or previous (`step` -1) event, or undefined.
 *
 * The search starts at the selection if that is visible. Otherwise it starts at the centre of the visible range or,
 * if the whole recording is visible, at its start or end.
 */
export function findAdjacentEvent(view, state, step) {
  const { selection, from, to } = state;
  const events = listNavigableEvents(state);
  const isSelectionVisible = selection && selection.end_s >= from && selection.start_s <= to;
  const selectionIndex = isSelectionVisible ? findSelectionIndex(events, selection) : -1;
  if (selectionIndex >= 0) return events[selectionIndex + step];
  if (!isSelectionVisible && to - from >= view.duration_s) return events.at(step > 0 ? 0 : -1);
  const time = isSelectionVisible ? selection.start_s : (from + to) / 2;
  return step > 0 ? events.find(({ start_s }) => start_s >= time) : events.findLast(({ start_s }) => start_s < time);
}

/**
 * Returns the event nearest to the pointer `position`, within `tolerancePx`, and the shortest in case of a tie.
 * An event lane has its own events as candidates, and any other lane the shaded events.
 */
export function findEventAtPointer(view, events, position, tolerancePx) {
  const { time, secondsPerPixel, viewport } = position;
  const { eventRow } = viewport.lane;
  const getDistance = (event) => Math.max(0, event.start_s - time, time - event.end_s);
  const isInLane = ({ kind }) => (eventRow ? view.kinds[kind].row === eventRow : isShadedKind(view, kind));
  const candidates = events.filter((event) => getDistance(event) <= tolerancePx * secondsPerPixel && isInLane(event));
  return candidates.sort((a, b) => getDistance(a) - getDistance(b) || getDuration(a) - getDuration(b))[0];
}

/** Parses `eventId`, as in "pause@210.50". Returns its `time` (NaN if invalid) and the matching `event` or null. */
export function resolveEventId(events, eventId) {
  const [, kind, timeText] = eventId?.match(/^(.*)@(.*)$/) ?? [];
  const time = Number(timeText);
  const containsTime = ({ start_s, end_s }) => time > start_s - EVENT_LINK_TOLERANCE_S && time <= end_s + 0.01;
  const candidates = events.filter((event) => event.kind === kind && containsTime(event));
  const exactMatch = candidates.find((event) => getEventId(event) === eventId);
  return { time, event: exactMatch ?? candidates.at(-1) ?? null };
}

/** Returns the selection for the correction `row`: the one of `events` that it caused, or else its interval. */
export function createRowSelection(row, events) {
  const rowEvents = events.filter(({ sourceRows }) => sourceRows?.includes(row));
  const event = rowEvents.find(({ added }) => added) ?? rowEvents[0];
  if (event) return { ...event, activeRow: row, original: event };
  return { start_s: row.start_s, end_s: row.end_s, activeRow: row, sourceRows: [row] };
}

/** Returns the counterpart of `selection` among the current `events` and correction `rows`, or else its interval. */
export function resolveSelection(selection, events, rows) {
  const findCurrentRow = (row) => (rows.includes(row) ? row : rows.findLast((other) => isSameCorrection(other, row)));
  const { start_s, end_s, kind } = selection;
  const activeRow = selection.activeRow && findCurrentRow(selection.activeRow);
  if (!kind) {
    const sourceRows = activeRow && selection.sourceRows.map(findCurrentRow).filter(Boolean);
    return { start_s, end_s, activeRow, sourceRows };
  }
  const matchingEvents = events.filter((event) => getEventId(event) === getEventId(selection));
  if (activeRow) return createRowSelection(activeRow, [...matchingEvents, ...events]);
  return matchingEvents.at(-1) ?? { start_s, end_s };
}
