// The rows of corrections.csv while they are edited, with undo and redo.

const getRowKey = ({ start_s, end_s, action, kind, note }) => JSON.stringify([start_s, end_s, action, kind, note]);

function subtractRows(rows, removedRows) {
  const removedKeys = new Set(removedRows.map(getRowKey));
  return rows.filter((row) => !removedKeys.has(getRowKey(row)));
}

const countChangedRows = (a, b) => Math.max(subtractRows(a, b).length, subtractRows(b, a).length);

/** Quotes `value` for CSV, and prefixes an apostrophe to text that a spreadsheet would evaluate as a formula. */
function formatCsvCell(value) {
  const isFormula = typeof value === "string" && /^ *[=+\-@\t\r\n]/.test(value);
  const text = isFormula ? `'${value}` : String(value ?? "");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function formatCorrectionsCsv(rows, { columns, format_version }) {
  const records = rows.map((row) => ({ ...row, format_version }));
  const lines = [columns, ...records.map((record) => columns.map((column) => record[column]))];
  return lines.map((cells) => `${cells.map(formatCsvCell).join(",")}\n`).join("");
}

/** The corrections of one recording. It outlives each viewer, so that a new analysis keeps unsaved changes. */
export class EditHistory {
  /** The server's revision of the saved rows, which the page sends as If-Match. A report has none. */
  revision;
  #rows = [];
  #savedRows = [];
  #undoStack = [];
  #redoStack = [];
  #lastUndoGroup;

  constructor() {
    addEventListener("beforeunload", (event) => {
      if (this.unsavedCount) event.preventDefault();
    });
  }

  get rows() {
    return this.#rows;
  }

  get unsavedRows() {
    return new Set(subtractRows(this.#rows, this.#savedRows));
  }

  /** The number of rows that were added, changed or removed since the last save. */
  get unsavedCount() {
    return countChangedRows(this.#rows, this.#savedRows);
  }

  get canUndo() {
    return this.#undoStack.length > 0;
  }

  get canRedo() {
    return this.#redoStack.length > 0;
  }

  /** Replaces all rows. Consecutive calls with the same `undoGroup` are undone in one step. */
  setRows(rows, undoGroup) {
    const continuesGroup = undoGroup && undoGroup === this.#lastUndoGroup && this.canUndo;
    if (!continuesGroup) this.#undoStack.push(this.#rows);
    this.#rows = rows;
    this.#redoStack = [];
    this.#lastUndoGroup = undoGroup;
  }

  /** Undoes one step, and returns a row that it added or removed, if any. */
  undo() {
    return this.#restoreRows(this.#undoStack, this.#redoStack);
  }

  /** Redoes one step, and returns a row that it added or removed, if any. */
  redo() {
    return this.#restoreRows(this.#redoStack, this.#undoStack);
  }

  markSaved(rows) {
    this.#savedRows = rows;
  }

  /** Makes `baseRows`, the corrections of an analysis, the saved state, and reapplies the unsaved changes to it. */
  rebase(baseRows) {
    if (countChangedRows(baseRows, this.#savedRows)) {
      this.#undoStack = [];
      this.#redoStack = [];
    }
    const removedRows = subtractRows(this.#savedRows, this.#rows);
    const addedRows = subtractRows(this.#rows, this.#savedRows);
    const remainingRows = subtractRows(baseRows, removedRows);
    this.#rows = [...remainingRows, ...subtractRows(addedRows, remainingRows)];
    this.#savedRows = baseRows;
  }

  #restoreRows(sourceStack, targetStack) {
    if (!sourceStack.length) return undefined;
    const previousRows = this.#rows;
    targetStack.push(previousRows);
    this.#rows = sourceStack.pop();
    this.#lastUndoGroup = undefined;
    return subtractRows(this.#rows, previousRows)[0] ?? subtractRows(previousRows, this.#rows)[0];
  }
}
