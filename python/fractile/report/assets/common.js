"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

// A date and a time of day are this long. Longer text may break over lines.
const LONGEST_UNBROKEN = 16;

// Strings among the children become text, never markup.
function element(tag, children = [], className = "") {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function tableRow(tag, cells, { columns } = data.table) {
  const kind = (k) => (columns[k].numeric ? "numeric" : cells[k].length > LONGEST_UNBROKEN ? "long" : "");
  return element("tr", cells.map((cell, k) => element(tag, [cell], kind(k))));
}

// Tells the style sheet how wide a table must be, in its own letters, so that its type shrinks before a column is cut off.
function measure(table) {
  if (!table.offsetWidth) return;
  table.classList.add("measuring");
  table.style.setProperty("--ems", table.offsetWidth / parseFloat(getComputedStyle(table).fontSize));
  table.classList.remove("measuring");
}

function fillTable(id, content) {
  const lines = content.rows.map((row) => tableRow("td", row, content));
  byId(id).append(element("thead", [headerRow(content)]), element("tbody"));
  for (const line of lines) byId(id).lastChild.append(line);
  measure(byId(id));
}

const charts = {};
// By chart, the shapes and annotations that go with its present traces.
const overlays = {};

const PRINTED_WIDTH = 660;
const PRINTED_HEIGHT = 250;

function drawCharts(width) {
  if (!window.Plotly) return;
  for (const [id, traces] of Object.entries(charts)) {
    const layout = { ...structuredClone({ ...data.figures[id].layout, ...overlays[id] }), dragmode: false };
    if (width) Object.assign(layout, { width, height: PRINTED_HEIGHT, font: { ...layout.font, size: 10 } });
    Plotly.react(id, traces, layout, { responsive: true, displayModeBar: false });
  }
}

// A chart keeps its width on the screen when it is printed, so it is drawn again for paper.
window.addEventListener("beforeprint", () => drawCharts(PRINTED_WIDTH));
window.addEventListener("afterprint", () => drawCharts());

const headerRow = (content = data.table) => tableRow("th", content.columns.map((column) => column.name), content);
for (const [name, value, more] of data.totals) {
  byId("totals").append(element("div", [element("dt", [name]), element("dd", [value]), element("dd", [more ?? ""], "hint")]));
}
byId("read").hidden = !data.account.length;
byId("account").append(...data.account.map((sentence) => element("li", [sentence])));
byId("remarks").append(...data.remarks.map((remark) => element("p", [remark])));
