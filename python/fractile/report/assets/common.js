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

function drawCharts() {
  if (!window.Plotly) return;
  for (const [id, traces] of Object.entries(charts)) {
    const layout = { ...structuredClone(data.figures[id].layout), dragmode: false };
    Plotly.react(id, traces, layout, { responsive: true, displayModeBar: false });
  }
}

const headerRow = () => tableRow("th", data.table.columns.map((column) => column.name));
byId("totals").append(...data.totals.map(([name, value]) => element("div", [element("dt", [name]), element("dd", [value])])));
byId("read").hidden = !data.account.length;
byId("account").append(...data.account.map((sentence) => element("li", [sentence])));
byId("remarks").append(...data.remarks.map((remark) => element("p", [remark])));
