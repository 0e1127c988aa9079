byId("table").append(element("thead", [headerRow()]), element("tbody", data.table.rows.map((row) => tableRow("td", row))));
for (const [id, figure] of Object.entries(data.figures)) charts[id] = figure.data;
