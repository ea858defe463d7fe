// The events after the corrections. The analysis supplies them, unless the corrections have changed since.
// The preview for that case ports pipeline/corrections.py, and tests/report/viewer/test_preview.py compares the two.

export const computeOverlap = (a, b) => Math.min(a.end_s, b.end_s) - Math.max(a.start_s, b.start_s);
export const getDuration = (interval) => interval.end_s - interval.start_s;
export const sortByStart = (intervals) => intervals.toSorted((a, b) => a.start_s - b.start_s);

/** Returns whether two rows have the same effect. Their notes and authors may differ. */
export function isSameCorrection(a, b) {
  return a.start_s === b.start_s && a.end_s === b.end_s && a.action === b.action && a.kind === b.kind;
}

export function areSameCorrections(a, b) {
  return a.length === b.length && a.every((row, index) => isSameCorrection(row, b[index]));
}

/** Returns whether `row` rejects or replaces `event`. */
function removesEvent(row, event, conflictingKinds) {
  const minOverlap = Math.min(getDuration(row), getDuration(event)) / 2;
  if (row.action === "exclude" || computeOverlap(row, event) < minOverlap) return false;
  if (row.action === "add") return conflictingKinds[row.kind].includes(event.kind);
  return !row.kind || row.kind === event.kind;
}

/** Returns the parts of `interval` that none of `removedIntervals` covers. */
function subtractIntervals(interval, removedIntervals) {
  const overlapping = removedIntervals.filter((removed) => computeOverlap(removed, interval) > 0);
  const parts = [];
  let start_s = interval.start_s;
  for (const removed of sortByStart(overlapping)) {
    parts.push({ ...interval, start_s, end_s: removed.start_s });
    start_s = Math.max(start_s, removed.end_s);
  }
  return [...parts, { ...interval, start_s }].filter((part) => getDuration(part) > 0);
}

/** Returns an event for each group of exclude rows that overlap or touch. */
function mergeExclusions(rows, duration_s) {
  const excludeRows = rows.filter(({ action, start_s }) => action === "exclude" && start_s < duration_s);
  const merged = [];
  for (const row of sortByStart(excludeRows)) {
    const previous = merged.at(-1);
    const end_s = Math.min(row.end_s, duration_s);
    if (previous && row.start_s <= previous.end_s) previous.end_s = Math.max(previous.end_s, end_s);
    else merged.push({ start_s: row.start_s, end_s, kind: "excluded", text: "" });
  }
  return merged;
}

/** Returns what `exclusions` leave of `event`. Activity is split; any other event is kept or dropped whole. */
function applyExclusions(event, exclusions, activityKinds) {
  const parts = subtractIntervals(event, exclusions);
  if (activityKinds.includes(event.kind)) return parts;
  const remainingDuration = parts.reduce((sum, part) => sum + getDuration(part), 0);
  return remainingDuration > getDuration(event) / 2 ? [event] : [];
}

/** Applies the reject and add rows to `detectedEvents`. An add row that adds no event removes none. */
function reviseEvents(detectedEvents, rows, conflictingKinds, getBlockedIntervals) {
  const failedRows = new Set();
  const isRemoved = (event) => rows.some((row) => !failedRows.has(row) && removesEvent(row, event, conflictingKinds));
  for (;;) {
    const previousFailureCount = failedRows.size;
    let events = detectedEvents.filter((event) => !isRemoved(event));
    for (const [row_index, row] of rows.entries()) {
      if (row.action !== "add" || failedRows.has(row)) continue;
      const { start_s, end_s, kind } = row;
      const otherEvents = events.filter((event) => !removesEvent(row, event, conflictingKinds));
      const conflicts = otherEvents.filter(
        (event) => computeOverlap(event, row) > 0 && conflictingKinds[kind].includes(event.kind),
      );
      const requestedEvent = { start_s, end_s, kind, text: "", added: true, row_index };
      const parts = subtractIntervals(requestedEvent, conflicts.concat(getBlockedIntervals(kind)));
      const addedEvent = parts.find((part) => getDuration(part) > getDuration(row) / 2);
      if (addedEvent) events = otherEvents.concat(addedEvent);
      else failedRows.add(row);
    }
    if (failedRows.size === previousFailureCount) return events;
  }
}

/** Returns the `corrected_events` that data.py would give after an analysis with the corrections `rows`. */
export function previewEvents({ events, duration_s, corrections }, rows) {
  const { rivals: conflictingKinds, blocked, activity_kinds } = corrections;
  const exclusions = mergeExclusions(rows, duration_s);
  const remainingEvents = [];
  const excludedEvents = [];
  for (const event of events.filter(({ kind }) => Object.hasOwn(conflictingKinds, kind))) {
    const parts = applyExclusions(event, exclusions, activity_kinds);
    remainingEvents.push(...parts);
    if (!parts.length) excludedEvents.push({ ...event, struck: "excluded" });
  }

  function markRemoved(event) {
    const row_index = rows.findLastIndex((row) => removesEvent(row, event, conflictingKinds));
    return { ...event, row_index, struck: rows[row_index].action === "add" ? "replaced" : "rejected" };
  }

  const getBlockedIntervals = (kind) => blocked[kind].concat(exclusions, { start_s: duration_s, end_s: Infinity });
  const countedEvents = new Set(reviseEvents(remainingEvents, rows, conflictingKinds, getBlockedIntervals));
  const removedEvents = remainingEvents.filter((event) => !countedEvents.has(event)).map(markRemoved);
  return [...removedEvents, ...excludedEvents, ...countedEvents, ...exclusions];
}

/** Returns `event` with the `sourceRows` that caused it, if any, and the last of those as `activeRow`. */
function attachSourceRows(event, rows) {
  let sourceRows;
  if (event.kind === "excluded") {
    sourceRows = rows.filter((row) => row.action === "exclude" && computeOverlap(row, event) > 0);
  } else if (event.row_index !== undefined) {
    sourceRows = rows.filter((row) => isSameCorrection(row, rows[event.row_index]));
  }
  return sourceRows ? { ...event, sourceRows, activeRow: sourceRows.at(-1) } : event;
}

/**
 * Returns all events of `view` after the corrections `rows`, in time order.
 *
 * An event that is `struck` is not counted. An exclusion and an added or rejected event have their corrections as
 * `sourceRows`, and the one whose note the editor shows as `activeRow`.
 */
export function listEvents(view, rows) {
  const isAnalysed = areSameCorrections(rows, view.corrections.rows);
  const correctedEvents = isAnalysed ? view.corrected_events : previewEvents(view, rows);
  const readOnlyEvents = view.events.filter(({ kind }) => !Object.hasOwn(view.corrections.rivals, kind));
  return sortByStart([...readOnlyEvents, ...correctedEvents.map((event) => attachSourceRows(event, rows))]);
}
