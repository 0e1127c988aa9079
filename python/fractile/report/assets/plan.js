const PAGE = 10;
const { rows, columns } = data.table;
const state = { flag: null, query: "", changed: false, page: 0, chosen: data.largest[0] ?? 0, printing: false };
const flagsOf = (row) => data.flags[row].split(" ").filter(Boolean);
const names = rows.map((row) => row.slice(0, data.keyCount).join(" ").toLowerCase());
const cell = (row, name) => rows[row][columns.findLastIndex((column) => column.name === name)] ?? "";
// No estimate is certain, so none reads as 100%.
const percent = (text) => (text ? `${Math.min(Math.round(100 * text), 99)}%` : "");
// Plotly reads tags in text, and names are the user's.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const LONGEST_NAME = 24;
const QUARTER_HOURS_IN_DAY = 96;
const QUARTER_HOUR = 900000;
const DAY = QUARTER_HOURS_IN_DAY * QUARTER_HOUR;
const [MARK_SHADE, MARK_INK] = ["rgba(138,85,181,0.16)", "#6b3d94"];
// As shares of a chart's span: how far beyond it a mark is still shown, and the room that a mark's name needs.
const [MARK_REACH, NAME_ROOM] = [0.01, Math.max(0.025, 24 / window.innerWidth)];
// Packing blurs a time by a share of its distance back, so one within this many days of midnight, and that share, is a date.
const NEAR_MIDNIGHT = 0.02;
const BLURRED_SHARE = 1 / 50000;

function asTime(sinceOrigin) {
  const time = data.time.origin + sinceOrigin;
  if (!data.time.hasDates) return Number(time.toFixed(2));
  const grain = Math.abs(time - Math.round(time)) < NEAR_MIDNIGHT - sinceOrigin * BLURRED_SHARE ? QUARTER_HOURS_IN_DAY : 1;
  return new Date(Math.round((time * QUARTER_HOURS_IN_DAY) / grain) * grain * QUARTER_HOUR).toISOString().slice(0, 16);
}

// The inverse of `_packed` in page.py.
function unpack(text) {
  const bytes = new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  let offset = 8 * data.axes.length - 2;
  const next = () => bytes.getUint16((offset += 2), true);
  const series = {};
  data.axes.forEach((names, axis) => {
    const [low, high] = [0, 4].map((k) => bytes.getFloat32(8 * axis + k, true));
    const value = () => Number((low + (next() * (high - low)) / 65535).toPrecision(6));
    names.map(next).forEach((length, k) => (series[names[k]] = Array.from({ length }, value)));
  });
  for (const name of ["times", "planned_time", "times_ahead"]) series[name] = series[name].map(asTime);
  return series;
}

function fill(trace, series) {
  if (!trace.meta) return trace;
  const [x, y] = trace.meta.map((name) => series[name]);
  const length = x.length && y.length && Math.max(x.length, y.length);
  const along = (values) => Array.from({ length }, (_, k) => values[k % values.length]);
  return { ...trace, x: along(x), y: along(y), visible: length > 0 };
}

// Shades a group's holidays and events between two charted times. Where names would crowd, they show on hovering.
function overlay(group, first, last) {
  const place = (time) => (data.time.hasDates ? Date.parse(`${time.replace(" ", "T").slice(0, 16)}${time.length > 10 ? "Z" : ""}`) / DAY : time) - data.time.origin;
  const onAxis = (time) => (data.time.hasDates ? new Date((data.time.origin + time) * DAY).toISOString().slice(0, 16) : data.time.origin + time);
  if (!data.marks || first === undefined) return {};
  const [from, to] = [place(first), place(last ?? first)];
  const reach = (to - from) * MARK_REACH;
  const marks = data.marks
    .filter((mark) => mark.ends > from - 0.5 && mark.starts <= to + reach && (!mark.groups || mark.groups.includes(group)))
    .map((mark) => ({ text: mark.text, starts: Math.max(mark.starts, from - 0.5), ends: Math.min(mark.ends, to + reach + 1) }));
  const band = { type: "rect", yref: "paper", y0: 0, y1: 1, layer: "below", fillcolor: MARK_SHADE, line: { width: 1, color: MARK_SHADE } };
  const label = { yref: "paper", y: data.figures.time.layout.yaxis.domain[0], yanchor: "bottom", showarrow: false, font: { size: 10, color: MARK_INK } };
  const names = [];
  for (const mark of marks) {
    const text = asText(mark.text);
    const [middle, previous] = [(mark.starts + mark.ends) / 2, names.at(-1)];
    if (previous && Math.abs(middle - previous.middle) < (to - from) * NAME_ROOM) previous.texts.push(text);
    else names.push({ middle, texts: [text] });
  }
  return {
    shapes: marks.map((mark) => ({ ...band, x0: onAxis(mark.starts), x1: onAxis(mark.ends) })),
    annotations: names.map(({ middle, texts }) => ({
      ...label, x: onAxis(middle), textangle: -90, text: texts[0] + (texts.length > 1 ? ` and ${texts.length - 1} more` : ""), hovertext: texts.join("<br>"),
    })),
  };
}

// Fills the chart of diversions for a group and its main rivals, and tells whether it has any.
function fillRivals(group) {
  const { names, losses } = data.rivals;
  if (!losses[group]) return false;
  const shown = [group, ...Object.keys(losses[group]).sort((one, other) => losses[group][other] - losses[group][one])];
  const shares = shown.map((from) => shown.map((to) => losses[from]?.[to] ?? null));
  const words = (from, to, share) => `${share}% of what ${asText(names[from])} loses goes to ${asText(names[to])}`;
  const text = shares.map((line) => line.map((share) => (share === null ? "" : `${Math.round(share)}%`)));
  const hovertext = shares.map((line, k) => line.map((share, j) => words(shown[k], shown[j], share)));
  const ticktext = shown.map((one) => asText(names[one].length > LONGEST_NAME ? `${names[one].slice(0, LONGEST_NAME - 1)}…` : names[one]));
  const { data: [trace], layout } = data.figures.rivals;
  // A set with next to no rivalry must not look as dark as one with much.
  charts.rivals = [{ ...trace, z: shares, zmax: Math.max(25, ...shares.flat()), text, hovertext }];
  const ticks = { tickvals: [...shown.keys()], ticktext };
  overlays.rivals = { xaxis: { ...layout.xaxis, ...ticks }, yaxis: { ...layout.yaxis, ...ticks } };
  return true;
}

function describe(row) {
  const withInterval = (name) => cell(row, name) + (cell(row, `${name} low`) && ` (${cell(row, `${name} low`)} to ${cell(row, `${name} high`)})`);
  const price = data.changes[row]
    ? `Change the price from ${cell(row, "current price")} to ${withInterval("price")}`
    : `Charge ${withInterval("price")}`;
  const [part, chance] = [cell(row, "expected gain"), percent(cell(row, "gain probability"))];
  const gain = chance && (data.isLinked[row]
    ? ` It is priced together with others. Its part of their gain is ${part}, and the chance that they gain in all is ${chance}.`
    : ` The new price should add ${part}, and the chance that it gains at all is ${chance}.`);
  const worst = cell(row, "worst profit") && ` The worst outcomes earn ${cell(row, "worst profit")} on average.`;
  const stock = cell(row, "expected stock") && ` The period should close with ${cell(row, "expected stock")} in stock.`;
  const arrival = cell(row, "arrives")
    ? ` The order is on sale from ${cell(row, "arrives")}, and the chance that it lasts until the next is ${percent(cell(row, "service after arrival"))}.`
    : cell(row, "expected waste") && " No order can be placed in this period.";
  const waste = cell(row, "expected waste") && ` Of the stock and the order, ${cell(row, "expected waste")} should go to waste.`;
  const decision = data.isDecision[row]
    ? `${price}, and order ${withInterval("order")}.`
    : `Decide this period when it comes. On average its price will be ${cell(row, "price")}, and its order ${cell(row, "order")}.`;
  return (
    `${decision}${arrival}${waste}${gain} ${waste ? "This period's" : "The"} expected profit is ${withInterval("expected profit")}, ` +
    `and the chance of not running out is ${percent(cell(row, "in stock probability"))}.${worst}${stock}`
  );
}

function showDetail() {
  const row = state.chosen;
  const keys = rows[row].slice(0, data.keyCount).map((value, k) => `${columns[k].name} ${value}`);
  const packed = data.series[row];
  const notes = [...flagsOf(row).map((code) => data.notes[code]), data.ownWords[row]].filter(Boolean);
  byId("chosen").textContent = keys.join(" · ") || "The plan";
  byId("notes").replaceChildren(...notes.map((note) => element("p", [note])));
  byId("charts").hidden = byId("decision").hidden = !packed;
  if (!packed) return;
  byId("decision").textContent = describe(row);
  const series = unpack(packed);
  byId("projected").hidden = !data.figures.stock;
  byId("history").hidden = !series.times.length;
  for (const [id, figure] of Object.entries(data.figures)) if (!["periods", "rivals"].includes(id)) charts[id] = figure.data.map((trace) => fill(trace, series));
  byId("competition").hidden = !(data.rivals && fillRivals(data.rivals.groups[row]));
  overlays.time = overlay(data.groups?.[row], series.times[0], series.planned_time[0] ?? series.times.at(-1));
  if (data.figures.stock) overlays.stock = overlay(data.groups?.[row], series.times_ahead[0], series.times_ahead.at(-1));
  drawCharts();
}

// Intervals are left to the detail. On a phone, only the name, the prices and the order have room.
function finished(line, tag, flags) {
  columns.forEach(({ name }, k) => {
    if (k < data.nameCount) return;
    line.children[k].hidden = k >= data.keyCount && / (low|high)$/.test(name);
    line.children[k].classList.toggle("secondary", !["current price", "price", "order"].includes(name));
  });
  line.append(element(tag, [element("span", [flags], "secondary")], tag === "td" && flags ? "flag" : ""));
  return line;
}

function pickable(line, row) {
  line.tabIndex = 0;
  line.dataset.row = row;
  line.setAttribute("aria-current", row === state.chosen);
  line.onclick = () => {
    state.chosen = row;
    for (const other of document.querySelectorAll("tr[data-row]")) other.setAttribute("aria-current", other.dataset.row == row);
    showDetail();
    byId("detail").scrollIntoView({ block: "nearest", behavior: "smooth" });
  };
  line.onkeydown = (event) => event.key === "Enter" && line.click();
  return line;
}

const decisionRow = (row) => pickable(finished(tableRow("td", rows[row]), "td", flagsOf(row).join(", ").replaceAll("_", " ")), row);

function showLargest() {
  const line = (tag, [name, ...numbers]) => element("tr", [element(tag, [name], "name"), ...numbers.map((text) => element(tag, [text], "numeric"))]);
  const cells = (row) => [
    rows[row].slice(0, data.nameCount).join(" ") + (data.needsAttention[row] ? " ⚠" : ""),
    ...[cell(row, "current price"), cell(row, "price"), data.changes[row], cell(row, "expected gain")],
    percent(cell(row, "gain probability")),
  ];
  byId("largest").append(
    element("thead", [line("th", ["", "today", "new", "change", "gain", "chance"])]),
    element("tbody", data.largest.map((row) => pickable(line("td", cells(row)), row))),
  );
  measure(byId("largest"));
}

function showTable(changes) {
  Object.assign(state, changes);
  const words = state.query.toLowerCase().split(/\s+/).filter(Boolean);
  const wanted = (row) =>
    (!state.flag || flagsOf(row).includes(state.flag)) && (!state.changed || data.changes[row]) && words.every((word) => names[row].includes(word));
  const matches = [...rows.keys()].filter(wanted);
  const start = state.page * PAGE;
  const shown = state.printing ? matches : matches.slice(start, start + PAGE);
  const count = (number) => number.toLocaleString("en");
  byId("table").replaceChildren(element("thead", [finished(headerRow(), "th", "flags")]), element("tbody", shown.map(decisionRow)));
  measure(byId("table"));
  byId("position").textContent = shown.length ? `${start + 1}–${start + shown.length} of ${count(matches.length)}` : "No match";
  byId("printed").textContent = matches.length < rows.length ? `Only the ${count(matches.length)} of ${count(rows.length)} rows that were searched for.` : "";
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
function showPeriods() {
  const series = data.periods[byId("planned-group").selectedIndex];
  charts.periods = data.figures.periods.data.map((trace) => fill(trace, series));
  overlays.periods = overlay(series.group, series.time[0], series.time.at(-1));
  drawCharts();
}

byId("planned").hidden = !data.periods;
if (data.periods) {
  byId("planned-group").append(...data.periods.map((group) => element("option", [group.name])));
  byId("planned-group").hidden = !data.periods[0].name;
  byId("planned-group").onchange = showPeriods;
  showPeriods();
}
byId("risk").hidden = byId("row-risk").hidden = !data.safety;
byId("safety-words").textContent = data.safety ?? "";
if (data.safety) charts["total-safety"] = data.figures["total-safety"].data;
byId("attention").hidden = !data.flagCounts.length;
byId("changes").hidden = byId("only").hidden = !data.largest.length;
byId("search").oninput = (event) => showTable({ query: event.target.value, page: 0 });
byId("changed").onchange = (event) => showTable({ changed: event.target.checked, page: 0 });
byId("previous").onclick = () => showTable({ page: state.page - 1 });
byId("next").onclick = () => showTable({ page: state.page + 1 });
byId("print").onclick = () => window.print();
window.onbeforeprint = () => showTable({ printing: true });
window.onafterprint = () => showTable({ printing: false });
byId("summed").hidden = !data.sums;
if (data.sums) fillTable("sums", data.sums);
fillTable("trade", data.trade);
showLargest();
showTable({});
drawCharts();
showDetail();
