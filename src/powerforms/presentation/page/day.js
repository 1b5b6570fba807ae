// The charts over the periods.

function drawDay(charts) {
  byId("day").hidden = !charts.length;
  for (const { title, hours, periods, lines, holds } of charts) {
    const every = Math.ceil(periods.length / 6), isTick = (_, at) => at % every === 0 && at < periods.length;
    const traces = lines.map(({ name, values }, number) => ({
      x: hours, y: values, name: asText(name), mode: "lines", hoverinfo: "y+name",
      line: { shape: holds ? "hv" : "linear", dash: ["solid", "dash", "dashdot", "dot"][number % 4], width: 2 },
    }));
    Plotly.newPlot(document.querySelector("#day .charts").appendChild(element("div")), traces, {
      title: { text: title, x: 0.02, font: { size: 14 } }, font: { family: FONT }, margin: { l: 60, r: 10, t: 36, b: 40 },
      xaxis: { tickvals: hours.filter(isTick), ticktext: periods.filter(isTick).map(asText), fixedrange: true, automargin: true },
      yaxis: { fixedrange: true, exponentformat: "none" }, hovermode: "x", showlegend: lines.length > 1,
    }, { ...QUIET, responsive: true });
  }
}
