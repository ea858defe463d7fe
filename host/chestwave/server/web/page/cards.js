// A card for each open recording, sorted by urgency.

import { pollServer, renderPeriodically } from "./api.js";
import { createElement, setText, setTextOrHide } from "./dom.js";
import { capitalize, formatNumber } from "./format.js";
import { DISMISSED_STORAGE_KEY } from "./session.js";
import {
  computePriority,
  computeStatus,
  getRateNote,
  hasSensorFault,
  renderBadges,
  setDocumentTitle,
} from "./status.js";

const POLL_INTERVAL_MS = 300;
// The size of the sparkline's viewBox.
const SPARKLINE_WIDTH = 100;
const SPARKLINE_HEIGHT = 30;

/** Compares strings in natural order, so that "S2" precedes "S10". */
export const compareNaturally = new Intl.Collator(undefined, { numeric: true }).compare;

/**
 * Returns the SVG path of `values`, aligned to the right, with gaps for null.
 * The y axis spans at least `minRange`, so that the noise during a pause is not magnified.
 */
function buildSparklinePath(values, minRange) {
  const validValues = values.filter((value) => value !== null);
  const low = Math.min(...validValues);
  const high = Math.max(...validValues);
  const range = Math.max(high - low, minRange) || 1;
  const startX = Math.max(SPARKLINE_WIDTH - Math.max(values.length, 2), 0);
  const stepX = values.length > SPARKLINE_WIDTH ? (SPARKLINE_WIDTH - 1) / (values.length - 1) : 1;
  const commands = values.map((value, index) => {
    if (value === null) return "";
    const x = startX + index * stepX;
    const y = SPARKLINE_HEIGHT / 2 - ((SPARKLINE_HEIGHT - 2) * (value - (low + high) / 2)) / range;
    return `${values[index - 1] == null ? "M" : "L"}${x.toFixed(1)} ${y.toFixed(1)}`;
  });
  return commands.join("");
}

/** The cards that were dismissed in this browser. A dismissal ends when the recording's size changes. */
class Dismissals {
  #sizeById = {};

  constructor() {
    try {
      this.#sizeById = JSON.parse(localStorage.getItem(DISMISSED_STORAGE_KEY)) ?? {};
    } catch {
      // Storage is unavailable or invalid, so no card is dismissed.
    }
  }

  has(row) {
    return this.#sizeById[row.id] === row.bytes;
  }

  setRows(rows) {
    this.#sizeById = Object.fromEntries(rows.map((row) => [row.id, row.bytes]));
    try {
      localStorage.setItem(DISMISSED_STORAGE_KEY, JSON.stringify(this.#sizeById));
    } catch {
      // Storage is unavailable, so the dismissals last until the page is closed.
    }
  }

  /** Removes the entries that match none of `rows`. An ID contains the file name, which must not outlast an erasure. */
  pruneEntries(rows) {
    const dismissedRows = rows.filter((row) => this.has(row));
    if (dismissedRows.length < Object.keys(this.#sizeById).length) this.setRows(dismissedRows);
  }
}

function createCard(recordingId, onDismiss) {
  const heading = createElement("h3");
  const ageLabel = createElement("span.age");
  const rateLabel = createElement("span.figure");
  const rateNote = createElement("span.note");
  const postureLabel = createElement("span.posture");
  const sparkline = createElement("path");
  const badges = createElement("div.badges");
  const viewBox = `0 0 ${SPARKLINE_WIDTH} ${SPARKLINE_HEIGHT}`;
  const link = createElement(
    "a.panel.card",
    { href: `#/recording/${recordingId}` },
    createElement("div.row.spread", heading, ageLabel),
    createElement("div.row", rateLabel, rateNote, postureLabel),
    createElement("svg", { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" }, sparkline),
    badges,
  );
  const dismissButton = createElement("button.dismiss", { onclick: onDismiss, hidden: "" }, "Dismiss");
  let sparklineEndTime;

  function render(row, status, title) {
    const { measures } = status;
    setText(heading, title);
    if (link.title !== title) link.title = title;
    setText(ageLabel, status.ageText);
    setText(rateLabel, formatNumber(measures?.rate_bpm, 1));
    setText(rateNote, getRateNote(status));
    setText(postureLabel, capitalize(measures?.posture ?? ""));
    if (sparklineEndTime !== row.newest_s) {
      sparklineEndTime = row.newest_s;
      sparkline.setAttribute("d", buildSparklinePath(row.sketch, row.height));
      link.dataset.newest = sparklineEndTime ?? "";
    }
    renderBadges(badges, row, status);
    dismissButton.toggleAttribute("hidden", row.state !== "silent");
    link.classList.toggle("stale", !status.isLive);
    link.classList.toggle("stopped", status.isStopped);
    link.classList.toggle("paused", Boolean(measures?.pause_s));
    link.classList.toggle("paradoxical", Boolean(measures?.paradox));
  }

  return { element: createElement("div.card-wrapper", link, dismissButton), render };
}

/** Formats the non-zero entries of `countByLabel`, as in "2 live · 1 in a pause". */
function formatCounts(countByLabel) {
  const entries = Object.entries(countByLabel).filter(([, count]) => count > 0);
  return entries.map(([label, count]) => `${count} ${label}`).join(" · ");
}

/** Shows the counts of `statuses` in `element`, and the urgent ones in the tab's title too. */
function renderCounts(element, statuses) {
  const countWhere = (predicate) => statuses.filter(predicate).length;
  const urgentCounts = {
    "in a pause": countWhere(({ measures }) => measures?.pause_s),
    "not live": countWhere(({ isLive, isStopped }) => !isLive && !isStopped),
  };
  const counts = {
    live: countWhere(({ isLive }) => isLive),
    ...urgentCounts,
    paradoxical: countWhere(({ measures }) => measures?.paradox),
    "with a sensor fault": countWhere(({ measures }) => hasSensorFault(measures)),
  };
  setText(element, formatCounts(counts));
  setDocumentTitle(formatCounts(urgentCounts));
}

function compareCardEntries(a, b) {
  return (
    a.priority - b.priority || compareNaturally(a.row.subject, b.row.subject) || compareNaturally(a.row.id, b.row.id)
  );
}

/** Returns the section with the cards, which updates until `signal` aborts. */
export function createCardSection(signal) {
  const heading = createElement("h2", "Now");
  const countLabel = createElement("span.note");
  const grid = createElement("div.cards");
  const errorMessage = createElement("p.problem", { hidden: "" });
  const emptyMessage = createElement(
    "p.panel.empty",
    { hidden: "" },
    "Nobody is being recorded. Start one with ",
    createElement("code", "chestwave record --send URL"),
    ", or ",
    createElement("a", { href: "#/phone" }, "use a phone"),
    ".",
  );
  const restoreButton = createElement("button.plain", { hidden: "", onclick: restoreCards });
  const dismissals = new Dismissals();
  let cardById = new Map();
  let latestResponse;

  function dismissCard(id) {
    dismissals.setRows(latestResponse.body.recordings.filter((row) => row.id === id || dismissals.has(row)));
    render();
  }

  function restoreCards() {
    dismissals.setRows([]);
    render();
  }

  /** Fills the grid with the cards of `ids`, in that order, reusing existing cards. */
  function arrangeCards(ids) {
    if (ids.join() === [...cardById.keys()].join()) return;
    cardById = new Map(ids.map((id) => [id, cardById.get(id) ?? createCard(id, () => dismissCard(id))]));
    grid.replaceChildren(...ids.map((id) => cardById.get(id).element));
  }

  function render() {
    if (!latestResponse) return;
    const { recordings, stale_s, study } = latestResponse.body;
    const visibleRows = recordings.filter((row) => !dismissals.has(row));
    const entries = visibleRows.map((row) => {
      const status = computeStatus(row, latestResponse.getAgeSeconds(), stale_s);
      return { row, status, priority: computePriority(row, status) };
    });
    entries.sort(compareCardEntries);
    arrangeCards(entries.map(({ row }) => row.id));
    for (const { row, status } of entries) {
      const title = row.study && !study ? `${row.subject} · ${row.study}` : row.subject;
      cardById.get(row.id).render(row, status, title);
    }
    const statuses = entries.map(({ status }) => status);
    const dismissedCount = recordings.length - visibleRows.length;
    renderCounts(countLabel, statuses);
    setText(heading, study ? `Now, in ${study}` : "Now");
    setTextOrHide(restoreButton, dismissedCount > 0 && `Show ${dismissedCount} dismissed`);
    emptyMessage.hidden = visibleRows.length > 0;
  }

  function onResponse(response) {
    latestResponse = response;
    dismissals.pruneEntries(response.body.recordings);
    setTextOrHide(errorMessage, response.body.problem);
    render();
  }

  pollServer({ getPath: () => "api/live", getIntervalMs: () => POLL_INTERVAL_MS, signal, onResponse });
  renderPeriodically(signal, render);
  return createElement(
    "section",
    createElement("div.heading.row.spread.cards-heading", heading, countLabel),
    createElement("div.stack", errorMessage, emptyMessage, grid, restoreButton),
  );
}
