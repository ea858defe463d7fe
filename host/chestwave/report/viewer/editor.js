// The controls for correcting an analysis, and the table of corrections.

import { createButton, createElement, setText, setTextOrHide } from "./dom.js";
import { formatCorrectionsCsv } from "./edits.js";
import { capitalize, formatCount, formatTimestamp, parseTimestamp } from "./format.js";
import { areSameCorrections, isSameCorrection, previewEvents, sortByStart } from "./preview.js";

const ADD_SHORTCUT_BY_KIND = { pause: "a", shallow: "s", paradox: "d", cough: "c", speech: "v" };
// Matches a time such as 3.600, where the separator may mark decimals or thousands.
const AMBIGUOUS_TIME_PATTERN = /^[1-9]\d{0,2}[.,]\d{3}$/;
const CORRECTION_HEADERS = ["Correction", "From", "To", "Note", "Made", "State", ""];

const formatPreciseTime = (time) => formatTimestamp(time, 1);

/** Returns a click listener that ignores the second click of a double-click, which would undo or repeat the first. */
function ignoreRepeatedClicks(listener) {
  return (event) => {
    if (event.detail <= 1) listener();
  };
}

/** Returns the text of the State column. `addedEvent` is the event that `row` adds, if any. */
function describeRowState(row, saveState, addedEvent) {
  if (row.action !== "add") return saveState;
  if (!addedEvent) return `${saveState}; not counted`;
  const { start_s, end_s } = addedEvent;
  if (start_s === row.start_s && end_s === row.end_s) return saveState;
  return `${saveState}; counted from ${formatPreciseTime(start_s)} to ${formatPreciseTime(end_s)}`;
}

/** Creates the table of `edits`. Its buttons call `openRow(row)` and, unless it is undefined, `removeRows(rows)`. */
export function createCorrectionTable(view, edits, openRow, removeRows) {
  const summary = createElement("summary");
  const headerRow = createElement("tr", ...CORRECTION_HEADERS.map((text) => createElement("th", text)));
  const body = createElement("tbody");
  const table = createElement("table", createElement("thead", headerRow), body);
  const element = createElement("details.corrections", { open: "" }, summary, createElement("div.scrollable", table));

  function createTableRow(row, stateText) {
    const name = capitalize(`${row.action} ${row.kind}`);
    const onRemove = ignoreRepeatedClicks(() => removeRows([row]));
    return createElement(
      "tr",
      createElement("td", createElement("button.link", { onclick: () => openRow(row) }, name)),
      createElement("td", formatTimestamp(row.start_s)),
      createElement("td", formatTimestamp(row.end_s)),
      createElement("td.multiline", row.note),
      createElement("td", `${row.by ?? ""} ${row.at ?? ""}`),
      createElement("td.multiline", stateText),
      createElement("td", removeRows && createElement("button.link", { onclick: onRemove }, "Remove")),
    );
  }

  function render(events) {
    const { rows, unsavedRows } = edits;
    const isAnalysed = areSameCorrections(rows, view.corrections.rows);
    const addedEvents = events.filter(({ added }) => added);
    const addedEventByRow = new Map(addedEvents.flatMap((event) => event.sourceRows.map((row) => [row, event])));
    const tableRows = sortByStart(rows).map((row) => {
      const saveState = unsavedRows.has(row) ? "not saved" : (isAnalysed && row.outcome) || "saved";
      return createTableRow(row, describeRowState(row, saveState, addedEventByRow.get(row)));
    });
    const pendingText = isAnalysed ? "" : ". The tiles and tables follow after the next analysis.";
    element.hidden = !rows.length && isAnalysed;
    setText(summary, formatCount(rows.length, "correction") + pendingText);
    body.replaceChildren(...tableRows);
  }

  return { element, render };
}

/**
 * Creates the controls that change `edits`.
 *
 * `viewer` has the viewer's `state` and the functions `selectInterval(interval)`, `zoomToInterval(interval)`,
 * `applyEdits(selection)`, `toggleMarking()` and `focusTimeline()`.
 * `saveCsv(text)` stores corrections.csv and returns a status message, or throws an error that states the cause.
 * `canSaveUnchanged` keeps Save enabled for a `saveCsv` that cannot confirm success, such as a download.
 */
export function createEditor(view, edits, viewer, saveCsv, canSaveUnchanged) {
  const { rivals: conflictingKinds, longest_note: maxNoteLength, max_row_count: maxRowCount } = view.corrections;
  const { state } = viewer;
  let isSaving = false;
  let hasSaved = false;
  // Renewed each time the note field gets the focus, so that Undo reverts all that was typed since.
  let noteUndoGroup = Symbol();

  const showMessage = (text) => setTextOrHide(message, text);

  function getRowsExcept(omittedRows) {
    return edits.rows.filter((row) => !omittedRows.some((omitted) => isSameCorrection(row, omitted)));
  }

  /** Returns the rows of the selected exclusion or added event that a new row with `action` and `kind` replaces. */
  function findReplacedRows(action, kind) {
    const { struck, sourceRows } = state.selection;
    if (struck || !sourceRows) return [];
    return sourceRows.filter(
      (row) => row.action === action && (action !== "add" || conflictingKinds[kind].includes(row.kind)),
    );
  }

  /** Returns an error message if the last of `rows` cannot be added, else "". */
  function validateLastRow(rows) {
    const { start_s, end_s, action, note } = rows.at(-1);
    if (action !== "reject" && start_s === end_s)
      return "The marked interval is shorter than 0.01 s: mark a longer one.";
    if (rows.length > maxRowCount) {
      return `A recording has at most ${maxRowCount.toLocaleString("en")} corrections: remove one first.`;
    }
    if (note.length > maxNoteLength) {
      return `The merged notes have ${note.length} characters: shorten them to ${maxNoteLength} first.`;
    }
    const isAddedByLastRow = ({ added, row_index }) => added && row_index === rows.length - 1;
    if (action === "add" && !previewEvents(view, rows).some(isAddedByLastRow)) {
      return "Not added: other events, gaps, or excluded or unjudged time leave at most half of this interval in one piece.";
    }
    return "";
  }

  /** Adds a row with `action` and `kind` for the selection. */
  function addCorrection(action, kind) {
    const start_s = Number(state.selection.start_s.toFixed(2));
    const end_s = Number(state.selection.end_s.toFixed(2));
    const replacedRows = findReplacedRows(action, kind);
    const notes = new Set([...replacedRows.map((row) => row.note), state.draftNote?.trim()]);
    const note = [...notes].filter(Boolean).join("; ");
    const createdAt = new Date().toISOString().replace(/\.\d+Z/, "+00:00");
    const row = { start_s, end_s, action, kind, note, at: createdAt, recording: view.label ?? view.name };
    const rows = [...getRowsExcept(replacedRows), row];
    const error = validateLastRow(rows);
    if (error) return showMessage(error);
    state.draftNote = "";
    edits.setRows(rows);
    viewer.applyEdits({ start_s, end_s, kind: action === "exclude" ? "excluded" : kind, activeRow: row });
  }

  function removeRows(rows) {
    edits.setRows(getRowsExcept(rows));
    viewer.applyEdits();
  }

  /** Rejects the selected event or, if the selection results from corrections, removes those. */
  function toggleRejection() {
    const { activeRow, sourceRows, kind } = state.selection;
    if (activeRow) removeRows(sourceRows);
    else addCorrection("reject", kind);
  }

  /** Stores the note on each keystroke, so that a change of the selection cannot discard it. */
  function storeNote() {
    const activeRow = state.selection?.activeRow;
    if (!activeRow) {
      state.draftNote = noteInput.value;
      return;
    }
    const updatedRow = { ...activeRow, note: noteInput.value.trim() };
    const rows = edits.rows.map((row) => (row === activeRow ? updatedRow : row));
    edits.setRows(rows, noteUndoGroup);
    viewer.applyEdits({ ...state.selection, activeRow: updatedRow });
  }

  function revealInterval(interval) {
    if (interval.end_s < state.from || interval.start_s > state.to) viewer.zoomToInterval(interval);
  }

  function showHistoryStep(changedRow) {
    viewer.applyEdits();
    if (changedRow) revealInterval(changedRow);
  }

  /** Returns the interval in the From and To fields, or an `error`. An unchanged field keeps its exact time. */
  function parseInterval() {
    const texts = [startInput.value.trim(), endInput.value.trim()];
    const ambiguousText = texts.find((text) => AMBIGUOUS_TIME_PATTERN.test(text));
    if (ambiguousText) {
      const digits = ambiguousText.replace(/[.,]/, "");
      return {
        error: `${ambiguousText} is ambiguous: write ${digits} for thousands, or ${ambiguousText}0 for decimals.`,
      };
    }
    const parseField = ({ value }, time) =>
      time >= 0 && value === formatPreciseTime(time) ? time : parseTimestamp(value);
    const start_s = parseField(startInput, state.selection?.start_s);
    const end_s = Math.min(parseField(endInput, state.selection?.end_s), view.duration_s);
    if (start_s < end_s) return { start_s, end_s };
    return { error: "Give a start within the recording and a later end, as in 1:02:05.5." };
  }

  /** Runs on each keystroke, since a click on a button that is still disabled would be lost. */
  function updateIntervalButtons() {
    const { error } = parseInterval();
    rejectButton.disabled = true;
    for (const button of [excludeButton, ...addButtonByKind.values()]) button.disabled = Boolean(error);
  }

  function selectTypedInterval() {
    const { start_s, end_s, error } = parseInterval();
    if (error) return showMessage(startInput.value && endInput.value && error);
    viewer.selectInterval({ start_s, end_s });
    revealInterval(state.selection);
  }

  async function saveCorrections() {
    const { rows } = edits;
    isSaving = true;
    saveButton.disabled = true;
    state.saveError = "";
    let status;
    try {
      status = await saveCsv(formatCorrectionsCsv(rows, view.corrections));
      edits.markSaved(rows);
      hasSaved = true;
      const draftNote = state.draftNote?.trim();
      if (draftNote) status += ` The note “${draftNote}” is not saved, since it belongs to no correction yet.`;
    } catch (error) {
      status = `Not saved: ${error.message}`;
      state.saveError = status;
    }
    isSaving = false;
    viewer.applyEdits();
    showMessage(status);
  }

  function createInput(label, attributes) {
    function onkeydown({ key }) {
      if (key === "Enter" || key === "Escape") viewer.focusTimeline();
    }
    return createElement(
      "input",
      { "aria-label": label, placeholder: label, autocomplete: "off", onkeydown },
      attributes,
    );
  }

  function createActionButton(text, action, shortcut) {
    return createButton(text, ignoreRepeatedClicks(action), shortcut);
  }

  const timeInputAttributes = { oninput: updateIntervalButtons, onchange: selectTypedInterval, size: 9 };
  const startInput = createInput("From", timeInputAttributes);
  const endInput = createInput("To", timeInputAttributes);
  const noteInput = createInput("Note", {
    oninput: storeNote,
    onfocus: () => (noteUndoGroup = Symbol()),
    maxlength: maxNoteLength,
    title: "Note (T)",
    class: "note-input",
  });
  const markButton = createActionButton("Mark a stretch", viewer.toggleMarking, "m");
  const rejectButton = createActionButton("Reject", toggleRejection, "r");
  const excludeButton = createActionButton("Exclude", () => addCorrection("exclude", ""), "x");
  const addButtonByKind = new Map();
  for (const [kind, shortcut] of Object.entries(ADD_SHORTCUT_BY_KIND)) {
    if (view.kinds[kind].row === "Activity" && view.unjudged.includes("Activity")) continue;
    const button = createActionButton(`Add ${kind}`, () => addCorrection("add", kind), shortcut);
    addButtonByKind.set(kind, button);
  }
  const undoButton = createButton("Undo", () => showHistoryStep(edits.undo()), "z");
  const redoButton = createButton("Redo", () => showHistoryStep(edits.redo()), "y");
  const saveButton = createActionButton("Save", saveCorrections, "w");
  saveButton.classList.add("main");
  for (const button of [markButton, rejectButton, saveButton]) button.dataset.ignoreRepeat = "";
  const message = createElement("p.message", { role: "status", hidden: "" });
  const element = createElement(
    "div.editor",
    createElement(
      "div.tools",
      createElement("div.group", markButton, startInput, endInput),
      createElement("div.group", ...addButtonByKind.values()),
    ),
    createElement(
      "div.tools",
      createElement("div.group", rejectButton, excludeButton),
      noteInput,
      createElement("div.group", undoButton, redoButton),
      saveButton,
    ),
    message,
  );

  /** Updates the controls for the current selection and edits. */
  function render() {
    const { start_s, end_s, kind, struck, activeRow } = state.selection ?? {};
    startInput.value = state.selection ? formatPreciseTime(start_s) : "";
    endInput.value = state.selection ? formatPreciseTime(end_s) : "";

    const note = activeRow ? activeRow.note : (state.draftNote ?? "");
    // A row's note is trimmed, but the field must keep a space that was just typed.
    if (noteInput.value.trim() !== note.trim()) noteInput.value = note;
    noteInput.placeholder = activeRow ? "Note on this correction" : "Note for the next correction";

    const isRejectable = Object.hasOwn(conflictingKinds, kind) && !struck;
    const isExcludable = end_s > start_s && kind !== "excluded";
    const removeText = struck ? "Restore" : "Remove";
    markButton.setAttribute("aria-pressed", state.isMarking);
    setText(rejectButton, activeRow ? removeText : "Reject");
    rejectButton.disabled = !activeRow && !isRejectable;
    excludeButton.disabled = !isExcludable;
    for (const [addedKind, button] of addButtonByKind)
      button.disabled = !isExcludable || (kind === addedKind && !struck);
    undoButton.disabled = !edits.canUndo;
    redoButton.disabled = !edits.canRedo;

    const { unsavedCount } = edits;
    const canSave = unsavedCount > 0 || (canSaveUnchanged && (hasSaved || edits.rows.length > 0));
    saveButton.disabled = isSaving || !canSave;
    setText(saveButton, unsavedCount ? `Save ${formatCount(unsavedCount, "change")}` : "Save");
    if (unsavedCount) showMessage(state.saveError);
    else if (!hasSaved) showMessage("");
  }

  return { element, render, removeRows, focusNote: () => noteInput.focus() };
}
