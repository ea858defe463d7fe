// The start view: the cards of the open recordings, and the table of all recordings.

import { pollServer } from "./api.js";
import { compareNaturally, createCardSection } from "./cards.js";
import { createElement, setTextOrHide } from "./dom.js";
import { capitalize, formatNumber, formatRoundedDuration, formatStartTime, MISSING_VALUE_TEXT } from "./format.js";

const INITIAL_ROW_LIMIT = 50;
const ROW_LIMIT_INCREMENT = 200;
// A longer table is polled less often.
const BASE_POLL_INTERVAL_MS = 2000;
const POLL_INTERVAL_PER_ROW_MS = 10;

function describeState(row) {
  if (row.state === "ended") return row.analysed ? row.corrections && "Corrected" : "Being analysed";
  // Only the card says whether the recording is live, since the table is polled too rarely.
  return row.phone ? "From a phone" : "Still open";
}

function createHeaderRow() {
  return createElement(
    "tr",
    createElement("th", "Subject"),
    createElement("th.wide-only", "File"),
    createElement("th.started.wide-only", "Started"),
    createElement("th.number", "Length"),
    createElement("th.number", "Breaths\u200b/min"),
    createElement("th.number", "Pauses"),
  );
}

function createTableRow(row) {
  const href = `#/recording/${row.id}`;
  const warning = row.problem || row.warnings[0];
  const hasFinalRate = row.analysed && !row.live;
  const subjectCell = createElement(
    "td",
    createElement("a", { href }, row.subject),
    row.study && createElement("span.note", ` · ${row.study}`),
    row.started && createElement("p.note.narrow-only", formatStartTime(row.started)),
    warning ? createElement("p.note.warn", capitalize(warning)) : createElement("p.note", describeState(row)),
  );
  return createElement(
    "tr",
    { onclick: () => (location.hash = href) },
    subjectCell,
    createElement("td.wide-only.note", row.file),
    createElement("td.wide-only", formatStartTime(row.started)),
    createElement("td.number", formatRoundedDuration(row.duration_s)),
    createElement("td.number", hasFinalRate ? formatNumber(row.rate_bpm, 1) : MISSING_VALUE_TEXT),
    createElement("td.number", String(row.pauses ?? "")),
  );
}

/** Returns the start time of `row` in minutes since the epoch, or its modification time if the start is unknown. */
function getStartMinute(row) {
  const timeMs = row.started ? Date.parse(row.started) : Date.now() - 1000 * row.age_s;
  return Math.round(timeMs / 60_000);
}

const compareNewestFirst = (a, b) => getStartMinute(b) - getStartMinute(a) || compareNaturally(a.file, b.file);
const getSearchText = (row) => `${row.subject} ${row.study} ${row.file} ${formatStartTime(row.started)}`.toLowerCase();

/** Returns the section with the table of recordings, which updates until `signal` aborts. */
function createTableSection(signal) {
  const body = createElement("tbody");
  const table = createElement("table", createElement("thead", createHeaderRow()), body);
  const emptyMessage = createElement("p.empty", { hidden: "" });
  const searchInput = createElement("input", {
    type: "search",
    placeholder: "Find",
    "aria-label": "Find a recording",
    oninput: render,
  });
  const showMoreButton = createElement("button", { hidden: "", onclick: showMoreRows }, "Show more");
  const csvLink = createElement("a.button", { href: "api/recordings.csv", download: "" }, "Table as CSV");
  let rows = [];
  let rowLimit = INITIAL_ROW_LIMIT;
  let renderedText;

  function render() {
    const query = searchInput.value.toLowerCase();
    const matchingRows = rows.filter((row) => getSearchText(row).includes(query));
    const tableRows = matchingRows.slice(0, rowLimit).map(createTableRow);
    const text = tableRows.map((tableRow) => tableRow.textContent).join();
    if (text !== renderedText) body.replaceChildren(...tableRows);
    renderedText = text;
    showMoreButton.hidden = matchingRows.length <= rowLimit;
    table.hidden = !matchingRows.length;
    const emptyText = rows.length ? "No recording matches." : "None yet. Files put in the server's folder appear here.";
    setTextOrHide(emptyMessage, !matchingRows.length && emptyText);
  }

  function showMoreRows() {
    rowLimit += ROW_LIMIT_INCREMENT;
    render();
  }

  pollServer({
    getPath: () => "api/recordings",
    getIntervalMs: () => BASE_POLL_INTERVAL_MS + POLL_INTERVAL_PER_ROW_MS * rows.length,
    signal,
    onResponse(response) {
      rows = response.body.sort(compareNewestFirst);
      render();
    },
  });
  const tools = createElement("div.row", searchInput, csvLink);
  return createElement(
    "section",
    createElement("div.heading.row.spread", createElement("h2", "Recordings"), tools),
    createElement("div.stack", createElement("div.panel.list", table, emptyMessage), showMoreButton),
  );
}

export function mountOverview(main, signal) {
  main.append(createCardSection(signal), createTableSection(signal));
}
