// The view of one recording: its live panel while it is open, and its analysis with the viewer.

import { fetchJson, pollServer, renderPeriodically, startStopwatch } from "./api.js";
import { createElement, renderList, setText, setTextOrHide } from "./dom.js";
import { discardEdits, getEdits } from "./drafts.js";
import { capitalize, formatStartTime, formatUtcOffset } from "./format.js";
import { createLivePanel } from "./live.js";
import { createResultTables, createSummaryTiles, createWarningList } from "./results.js";
import { setDocumentTitle } from "./status.js";
import { mountViewer } from "./viewer.js";

const ACTIVE_POLL_INTERVAL_MS = 200;
const IDLE_POLL_INTERVAL_MS = 1000;
const ANALYSIS_TIMEOUT_MS = 120_000;
// The limits of the interval between two requests for an awaited analysis.
const MIN_ANALYSIS_RETRY_S = 1;
const MAX_ANALYSIS_RETRY_S = 10;
const UNAVAILABLE_HASH = "#/unavailable";
const SAVE_ERROR_BY_STATUS = {
  401: "Your session has ended. Your changes are still here: log in at the top of the page, then save again.",
  412: "someone else has saved corrections. They will appear here beside yours: then save again.",
};

const createBackLink = () => createElement("a", { href: "#/" }, "‹ All subjects");

/**
 * Creates the section with the analysis of the recording at the API `path`. Pass each polled row to `update`.
 * While the recording grows, the analysis is reloaded only on request, so that it does not change as it is read.
 */
function createAnalysisSection(path, signal) {
  const heading = createElement("h2");
  const updateButton = createElement("button", { hidden: "", onclick: () => (requestedBytes = null) });
  const loadingMessage = createElement("p.panel.empty", "Being analysed …");
  const summaryContainer = createElement("div.stack");
  const backupLink = createElement("a", "Download them as a file");
  const backupMessage = createElement(
    "p.problem",
    { hidden: "" },
    "Your corrections were not saved. ",
    backupLink,
    ", as they were at that attempt.",
  );
  const viewerPanel = createElement("div.panel", { hidden: "" });
  const tableContainer = createElement("div.stack");
  const element = createElement(
    "section.whole",
    { hidden: "" },
    createElement("div.heading.row.spread", heading, updateButton),
    createElement("div.stack", loadingMessage, summaryContainer, backupMessage, viewerPanel, tableContainer),
  );
  const edits = getEdits(path);
  const viewerState = {};
  // The file size and the revision of the corrections identify an analysis.
  let displayedBytes = null;
  let displayedRevision = "";
  // The file size that the analysis should cover. Null requests the current size.
  let requestedBytes = null;
  let isLoading = false;
  let getSecondsSinceLoad = () => Infinity;
  let viewerController = new AbortController();
  let latestRow;
  signal.addEventListener("abort", () => viewerController.abort());

  async function saveCsv(text) {
    const headers = { "Content-Type": "text/csv", "If-Match": `"${edits.revision}"` };
    const response = await fetchJson(`${path}/corrections`, { method: "PUT", headers, body: text });
    const isSaved = response?.status === 200;
    URL.revokeObjectURL(backupLink.href);
    backupMessage.hidden = isSaved;
    if (!isSaved) {
      backupLink.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
      backupLink.download = `${latestRow.id}.corrections.csv`;
      const message = SAVE_ERROR_BY_STATUS[response?.status] ?? response?.body.error;
      throw new Error(message ?? "the server does not answer. Your changes are still here.");
    }
    edits.revision = response.body.revision;
    latestRow.corrections = response.body.revision;
    return "Saved. The recording is being analysed again, and the figures will follow.";
  }

  function renderAnalysis(view) {
    // An analysis that began before the last save must not revert that save.
    if (edits.revision === undefined || view.corrections_revision === latestRow.corrections) {
      edits.rebase(view.corrections.rows);
      edits.revision = view.corrections_revision;
    }
    viewerController.abort();
    viewerController = new AbortController();
    loadingMessage.hidden = true;
    viewerPanel.hidden = false;
    summaryContainer.replaceChildren(createSummaryTiles(view), createWarningList(view));
    tableContainer.replaceChildren(...createResultTables(view));
    mountViewer(viewerPanel, view, {
      signal: viewerController.signal,
      edits,
      saveCsv: latestRow.may_correct ? saveCsv : null,
      state: viewerState,
    });
    displayedBytes = view.bytes;
    displayedRevision = view.corrections_revision;
  }

  const isDisplayed = (bytes, revision) => bytes === displayedBytes && (revision ?? "") === displayedRevision;

  async function loadAnalysis() {
    isLoading = true;
    const response = await fetchJson(`${path}/view`, { signal, timeoutMs: ANALYSIS_TIMEOUT_MS });
    isLoading = false;
    getSecondsSinceLoad = startStopwatch();
    if (response?.status !== 200 || signal.aborted) return;
    const view = response.body;
    if (!isDisplayed(view.bytes, view.corrections_revision)) renderAnalysis(view);
  }

  /** Returns whether to load the analysis again. `isAwaited` means that the displayed one is known to be outdated. */
  function isReloadDue(row, isAwaited) {
    if (getSecondsSinceLoad() <= MIN_ANALYSIS_RETRY_S) return false;
    const hasNewAnalysis = row.analysed_bytes !== null && !isDisplayed(row.analysed_bytes, row.analysed_corrections);
    if (isAwaited) return hasNewAnalysis || getSecondsSinceLoad() > MAX_ANALYSIS_RETRY_S;
    return hasNewAnalysis && row.analysed;
  }

  function update(row) {
    latestRow = row;
    const isNewRequest = requestedBytes === null;
    requestedBytes ??= row.bytes;
    const hasNewCorrections = (row.corrections ?? "") !== displayedRevision;
    const isAwaited = hasNewCorrections || (displayedBytes ?? -1) < Math.min(requestedBytes, row.bytes);
    // A reload replaces the viewer's fields, which would interrupt typing.
    const isTyping = viewerPanel.contains(document.activeElement) && document.activeElement.matches("input");
    if (!isLoading && !isTyping && (isNewRequest || isReloadDue(row, isAwaited))) loadAnalysis();
    element.hidden = Boolean(row.problem) && displayedBytes === null;
    setText(heading, row.state === "ended" ? "The whole recording" : "The recording so far");
    updateButton.hidden = displayedBytes === null || isDisplayed(row.bytes, row.corrections);
    updateButton.disabled = isAwaited;
    setText(updateButton, isAwaited ? "Updating …" : "Bring up to date");
  }

  return { element, update };
}

const createDownloadLink = ({ name, href }) => createElement("a.button", { href, download: "" }, name);
const formatFileSize = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);

function formatMetadata(row) {
  const parts = [
    row.simulated && "Simulated, not a person",
    row.study && `Study ${row.study}`,
    row.started && `Started ${formatStartTime(row.started)}${formatUtcOffset(row.started)}`,
    row.file,
    !row.phone && formatFileSize(row.bytes),
  ];
  return parts.filter(Boolean).join(" · ");
}

/** Returns the view's `elements`, `getQuery()` for its poll's path, and `update(response)`. */
function createRecordingView(path, signal) {
  const heading = createElement("h1");
  const metadataLabel = createElement("p.note");
  const errorMessage = createElement("p.problem", { hidden: "" });
  const reportLink = createElement("a.button", { href: `${path}/report`, target: "_blank", hidden: "" }, "Report");
  const fileLink = createDownloadLink({ name: "Download", href: `${path}/file` });
  const otherDownloads = createElement("span.row");
  const header = createElement(
    "div.heading.row.spread",
    createElement("div", createBackLink(), heading, metadataLabel),
    createElement("div.row", reportLink, fileLink, otherDownloads),
  );
  const livePanel = createLivePanel(signal);
  const analysisSection = createAnalysisSection(path, signal);

  function update(response) {
    const row = response.body;
    setTextOrHide(errorMessage, capitalize(row.problem));
    reportLink.hidden = row.analysed_bytes == null;
    renderList(otherDownloads, row.downloads ?? [], createDownloadLink);
    setText(heading, row.subject);
    setText(metadataLabel, formatMetadata(row));
    livePanel.update(response);
    analysisSection.update(row);
  }

  renderPeriodically(signal, livePanel.render);
  const elements = [header, errorMessage, livePanel.element, analysisSection.element];
  return { elements, getQuery: livePanel.getQuery, update };
}

export function mountRecording(main, signal, recordingId) {
  const path = `api/recordings/${recordingId}`;
  const pollController = new AbortController();
  let view = null;
  let viewController = null;
  // True while the server responds with 404.
  let isUnavailable = false;
  let isActive = false;

  function stopAndDiscardEdits() {
    pollController.abort();
    discardEdits(path);
  }

  function createDraftNotice() {
    function onclick() {
      stopAndDiscardEdits();
      notice.remove();
    }
    const discardButton = createElement("button.plain", { onclick }, "Discard them");
    const notice = createElement("p", "Your unsaved corrections stay in this tab in case it returns. ", discardButton);
    return notice;
  }

  /** Removes the subject from the page, the title and the URL, which has the file name, as an erasure requires. */
  function showUnavailable(error) {
    viewController?.abort();
    view = null;
    isUnavailable = true;
    isActive = false;
    setDocumentTitle("");
    history.replaceState(null, "", UNAVAILABLE_HASH);
    // A file that is being replaced gets 404 too, so polling continues while there are unsaved edits.
    const hasDraft = getEdits(path).unsavedCount > 0;
    if (!hasDraft) stopAndDiscardEdits();
    main.replaceChildren(
      createElement("div.heading", createBackLink()),
      createElement("div.stack", createElement("p.problem", `${capitalize(error)}.`), hasDraft && createDraftNotice()),
    );
  }

  function onResponse(response) {
    const { status, body } = response;
    if (status === 404) {
      if (!isUnavailable) showUnavailable(body.error);
      return;
    }
    if (isUnavailable) history.replaceState(null, "", `#/recording/${recordingId}`);
    isUnavailable = false;
    if (!view) {
      viewController = new AbortController();
      view = createRecordingView(path, AbortSignal.any([signal, viewController.signal]));
      main.replaceChildren(...view.elements);
    }
    isActive = body.state !== "ended" || !body.analysed;
    view.update(response);
  }

  main.append(createElement("div.heading", createBackLink()));
  pollServer({
    getPath: () => path + (view?.getQuery() ?? ""),
    getIntervalMs: () => (isActive ? ACTIVE_POLL_INTERVAL_MS : IDLE_POLL_INTERVAL_MS),
    signal: AbortSignal.any([signal, pollController.signal]),
    onResponse,
  });
}
