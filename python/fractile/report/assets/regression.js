byId("method").textContent = data.method;
fillTable("table", data.table);

function addChart(index) {
  const term = data.terms[index];
  const id = `term-${index}`;
  if (charts[id]) return byId(id).parentNode;
  const known = term.low.map((low) => low !== null);
  const bars = (ends) => ends.map((end, k) => (known[k] ? Math.abs(end - term.estimate[k]) : 0));
  const [band, line] = structuredClone(data.figure.data);
  // The band is one closed shape for each run of levels that have an interval.
  Object.assign(band, { x: [], y: [] });
  for (let first = 0; first < known.length; first++) {
    const run = [];
    while (known[first]) run.push(first++);
    if (run.length < 2) continue;
    const back = [...run].reverse();
    band.x.push(...[...run, ...back].map((k) => data.levels[k]), null);
    band.y.push(...run.map((k) => term.high[k]), ...back.map((k) => term.low[k]), null);
  }
  Object.assign(line, { x: data.levels, y: term.estimate });
  Object.assign(line.error_y, { array: bars(term.high), arrayminus: bars(term.low) });
  line.marker.symbol = known.map((isKnown) => (isKnown ? "circle" : "circle-open"));
  charts[id] = [band, line];
  data.figures[id] = data.figure;
  const note = known.every(Boolean) ? "" : " open points have no interval";
  const chart = Object.assign(element("div"), { id });
  return element("figure", [element("figcaption", [term.name, element("span", [note], "hint")]), chart]);
}

data.figures = {};
byId("terms").append(...data.shown.map(addChart));
byId("more").hidden = data.terms.length <= data.shown.length;
byId("pick").append(new Option("", ""), ...data.terms.map((term, index) => new Option(term.name, index)));
byId("pick").addEventListener("change", (event) => {
  if (event.target.value === "") return;
  byId("terms").prepend(addChart(Number(event.target.value)));
  drawCharts();
});
