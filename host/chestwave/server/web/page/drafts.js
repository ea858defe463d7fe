// The EditHistory of each recording, by API path. It outlives the recording's view, so navigation loses no edits.

import { EditHistory } from "./edits.js";

const editsByPath = new Map();

export function getEdits(path) {
  if (!editsByPath.has(path)) editsByPath.set(path, new EditHistory());
  return editsByPath.get(path);
}

export function hasUnsavedEdits() {
  // Blurring a field of the viewer commits its pending change.
  if (document.activeElement?.closest(".viewer")) document.activeElement.blur();
  return [...editsByPath.values()].some((edits) => edits.unsavedCount > 0);
}

export function discardEdits(path) {
  const edits = editsByPath.get(path);
  // Its `beforeunload` listener outlives the map entry.
  edits?.markSaved(edits.rows);
  editsByPath.delete(path);
}

export function discardAllEdits() {
  for (const path of editsByPath.keys()) discardEdits(path);
}
