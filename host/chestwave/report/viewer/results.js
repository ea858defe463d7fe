// The tiles, warnings and tables of an analysis on the server's page. report/tables.py supplies their text.

import { createElement } from "./dom.js";

function createSummaryTile({ name, value, unit, note, warn }) {
  return createElement(
    warn ? "div.panel.tile.has-warning" : "div.panel.tile",
    { "data-tile": name },
    createElement("p.name", name),
    createElement("p", createElement("span.figure", value), " ", createElement("span.note", unit)),
    createElement("p.note", note),
  );
}

export function createSummaryTiles({ tiles }) {
  return createElement("div.headlines", ...tiles.map(createSummaryTile));
}

export function createWarningList({ warnings }) {
  if (!warnings.length) return "";
  const list = createElement("ul", ...warnings.map((text) => createElement("li", text)));
  return createElement("aside.problem.warnings", createElement("strong", "Warnings and notes"), list);
}

function createResultTable({ title, head, rows, note, caution, text: textColumnIndices }) {
  function createRow(cellTag, values) {
    const getTag = (index) => (textColumnIndices.includes(index) ? cellTag : `${cellTag}.numeric`);
    return createElement("tr", ...values.map((value, index) => createElement(getTag(index), value)));
  }
  const table = createElement(
    "table",
    createElement("thead", createRow("th", head)),
    createElement("tbody", ...rows.map((row) => createRow("td", row))),
  );
  return createElement(
    "section.panel.result",
    createElement("h3", title),
    rows.length > 0 && createElement("div.scrollable", table),
    createElement("p.note", caution && createElement("strong", `${caution} `), note),
  );
}

export function createResultTables({ tables }) {
  return Object.values(tables).map(createResultTable);
}
