"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

// Strings among the children become text, never markup.
function element(tag, children = [], className = "") {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function tableRow(tag, cells) {
  const kind = (k) => (data.table.columns[k].numeric ? "numeric" : "");
  return element("tr", cells.map((cell, k) => element(tag, [cell], kind(k))));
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

const headerRow = () => tableRow("th", data.table.columns.map((column) => column.name));
for (const [name, value, more] of data.totals) {
  byId("totals").append(element("div", [element("dt", [name]), element("dd", [value]), element("dd", [more ?? ""], "hint")]));
}
byId("read").hidden = !data.account.length;
byId("account").append(...data.account.map((sentence) => element("li", [sentence])));
byId("remarks").append(...data.remarks.map((remark) => element("p", [remark])));
