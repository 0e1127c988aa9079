fillTable("table", data.table);
for (const [id, figure] of Object.entries(data.figures)) charts[id] = figure.data;
