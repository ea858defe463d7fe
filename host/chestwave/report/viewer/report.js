// The entry point of the viewer in report.html, where saving the corrections downloads a file.

import { createElement } from "./dom.js";
import { EditHistory } from "./edits.js";
import { mountViewer } from "./viewer.js";

// Long enough for the user to finish the browser's save dialog.
const DOWNLOAD_URL_LIFETIME_MS = 600_000;
// A file name has at most 255 bytes, including the suffix.
const MAX_STEM_BYTES = 230;

/** Returns a file name that a browser will not alter, so that the status message names the actual file. */
function makeFileName(recordingName) {
  const safeName = recordingName.replace(/[\p{C}<>:"/\\|?*~]/gu, "_").replace(/^[.\s]+/, "");
  const { read: stemLength } = new TextEncoder().encodeInto(safeName, new Uint8Array(MAX_STEM_BYTES));
  const stem = safeName.slice(0, stemLength);
  return stem ? `${stem}.corrections.csv` : "corrections.csv";
}

/** Downloads `text` as `fileName`, and returns the status message. */
function downloadCsv(text, fileName) {
  // Excel needs a byte order mark to decode non-ASCII text as UTF-8.
  const byteOrderMark = /[^\0-\x7f]/.test(text) ? "\ufeff" : "";
  const href = URL.createObjectURL(new Blob([byteOrderMark, text], { type: "text/csv" }));
  createElement("a", { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_URL_LIFETIME_MS);
  return (
    `Downloading ${fileName}; if it does not arrive, press Save again. ` +
    "Analyse the recording again with that file as --corrections: " +
    "only then do the figures follow, and the new report goes on from these corrections."
  );
}

function startViewer() {
  const view = JSON.parse(document.getElementById("view-data").textContent);
  const edits = new EditHistory();
  edits.rebase(view.corrections.rows);
  const section = document.getElementById("explore");
  section.hidden = false;
  mountViewer(section.appendChild(createElement("div")), view, {
    signal: new AbortController().signal,
    edits,
    saveCsv: (text) => downloadCsv(text, makeFileName(view.name)),
    canSaveUnchanged: true,
  });
  performance.mark("viewer drawn");
}

startViewer();
