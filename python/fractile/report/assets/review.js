byId("missed").hidden = !data.misses.rows.length;
byId("compared").hidden = !data.figures.sales;
fillTable("misses", data.misses);
fillTable("table", data.table);
if (data.figures.sales) charts.sales = data.figures.sales.data;
