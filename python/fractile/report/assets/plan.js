const PAGE = 10;
const { rows, columns } = data.table;
const state = { flag: null, query: "", page: 0, chosen: 0 };
const flagsOf = (row) => data.flags[row].split(" ").filter(Boolean);
const nameOf = (row) => rows[row].slice(0, data.keyCount).join(" ").toLowerCase();

// The inverse of `_packed` in page.py.
function unpack(text) {
  const bytes = new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  let offset = 8 * data.axes.length - 2;
  const next = () => bytes.getUint16((offset += 2), true);
  const series = {};
  data.axes.forEach((names, axis) => {
    const [low, high] = [0, 4].map((k) => bytes.getFloat32(8 * axis + k, true));
    const value = () => Number((low + (next() * (high - low)) / 65535).toPrecision(5));
    names.map(next).forEach((length, k) => (series[names[k]] = Array.from({ length }, value)));
  });
  return series;
}

function fill(trace, series) {
  const [x, y] = trace.meta.map((name) => series[name]);
  const length = x.length && y.length && Math.max(x.length, y.length);
  const along = (values) => Array.from({ length }, (_, k) => values[k % values.length]);
  return { ...trace, x: along(x), y: along(y), visible: length > 0 };
}

function showDetail() {
  const row = state.chosen;
  const cell = (name) => rows[row][columns.findLastIndex((column) => column.name === name)];
  const withInterval = (name) => cell(name) + (cell(`${name} low`) ? ` (${cell(`${name} low`)} to ${cell(`${name} high`)})` : "");
  const keys = rows[row].slice(0, data.keyCount).map((value, k) => `${columns[k].name} ${value}`);
  const packed = data.series[row];
  byId("chosen").textContent = keys.join(" · ") || "The plan";
  byId("notes").replaceChildren(...flagsOf(row).map((code) => element("p", [data.notes[code]])));
  byId("charts").hidden = byId("decision").hidden = !packed;
  if (!packed) return;
  byId("decision").textContent =
    `Charge ${withInterval("price")} and order ${withInterval("order")}. The expected profit is ` +
    `${withInterval("expected profit")}, and the chance of not running out is ${Math.round(100 * cell("in stock probability"))}%.`;
  const series = unpack(packed);
  for (const [id, figure] of Object.entries(data.figures)) charts[id] = figure.data.map((trace) => fill(trace, series));
  drawCharts();
}

// Intervals are left to the detail. On a phone, only the keys, the price and the order have room.
function finished(line, tag, flags) {
  columns.forEach(({ name }, k) => {
    if (k < data.keyCount) return;
    line.children[k].hidden = / (low|high)$/.test(name);
    line.children[k].classList.toggle("secondary", !["price", "order"].includes(name));
  });
  line.append(element(tag, [element("span", [flags], "secondary")], tag === "td" && flags ? "flag" : ""));
  return line;
}

function decisionRow(row) {
  const line = finished(tableRow("td", rows[row]), "td", flagsOf(row).join(", ").replaceAll("_", " "));
  line.tabIndex = 0;
  line.setAttribute("aria-current", row === state.chosen);
  line.onclick = () => {
    state.chosen = row;
    for (const other of line.parentNode.children) other.setAttribute("aria-current", other === line);
    showDetail();
    byId("detail").scrollIntoView({ block: "nearest", behavior: "smooth" });
  };
  line.onkeydown = (event) => event.key === "Enter" && line.click();
  return line;
}

function showTable(changes) {
  Object.assign(state, changes);
  const words = state.query.toLowerCase().split(/\s+/).filter(Boolean);
  const wanted = (row) => (!state.flag || flagsOf(row).includes(state.flag)) && words.every((word) => nameOf(row).includes(word));
  const matches = [...rows.keys()].filter(wanted);
  const start = state.page * PAGE;
  const shown = matches.slice(start, start + PAGE);
  byId("table").replaceChildren(element("thead", [finished(headerRow(), "th", "flags")]), element("tbody", shown.map(decisionRow)));
  byId("position").textContent = shown.length ? `${start + 1}–${start + shown.length} of ${matches.length.toLocaleString("en")}` : "No match";
  byId("previous").disabled = state.page === 0;
  byId("next").disabled = start + PAGE >= matches.length;
  for (const button of byId("flags").children) button.setAttribute("aria-pressed", button.value === state.flag);
}

for (const [code, count] of data.flagCounts) {
  const button = element("button", [element("b", [count.toLocaleString("en")]), data.notes[code]]);
  button.value = code;
  button.onclick = () => showTable({ flag: state.flag === code ? null : code, page: 0 });
  byId("flags").append(button);
}
byId("attention").hidden = !data.flagCounts.length;
byId("search").oninput = (event) => showTable({ query: event.target.value, page: 0 });
byId("previous").onclick = () => showTable({ page: state.page - 1 });
byId("next").onclick = () => showTable({ page: state.page + 1 });
showTable({});
showDetail();
