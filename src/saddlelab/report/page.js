// Draws the report's charts from the data that page.py puts in the page.
"use strict";

const { panels, headroom } = JSON.parse(document.getElementById("data").textContent);
const xChoice = document.getElementById("x");
const MAX_BANDS = 20; // more would hide the lines
const CONFIG = {
  responsive: true,
  displaylogo: false,
  // Named one by one, so that no button offers to upload the data.
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

// As in the figures: a blow-up must not flatten the other curves, nor a log axis hide a sign.
function yAxis(runs, metric) {
  const means = runs.flatMap((run) => run.curves[metric].mean);
  if (means.some((y) => y < 0) || !means.some((y) => y > 0)) return { type: "linear" };
  const allDiverged = runs.every((run) => run.diverged);
  let [bottom, top] = [Infinity, 0];
  for (const run of runs) {
    const values = Object.values(run.curves[metric]).flat().filter((y) => y > 0);
    const ceiling = run.diverged && !allDiverged ? values[0] * headroom : Infinity;
    for (const y of values) [bottom, top] = [Math.min(bottom, y), Math.max(top, Math.min(y, ceiling))];
  }
  [bottom, top] = [Math.log10(bottom), Math.log10(top)];
  const margin = Math.max(0.04 * (top - bottom), 0.08);
  const dtick = top - bottom > 2 ? Math.ceil((top - bottom) / 8) : undefined; // whole decades
  return { type: "log", range: [bottom - margin, top + margin], dtick };
}

function traces(run, metric, ceiling, withBand) {
  const { mean, low, high } = run.curves[metric];
  const x = run[xChoice.value];
  const shared = { legendgroup: run.id, visible: run.hidden ? "legendonly" : true };
  const extra = { ...shared, showlegend: false, hoverinfo: "skip" };
  const drawn = [{
    ...shared, x, y: mean, name: run.name, meta: run.id,
    mode: x.length > 1 ? "lines" : "markers",
    line: { color: run.colour, dash: run.dash, width: 2 },
    hovertemplate: `${run.name}${metric.includes("/") ? "" : `, ${run.iterate}`}<br>%{y:.4g} at %{x:,}<extra></extra>`,
  }];
  if (low && withBand) {
    const kept = [...x.keys()].filter((i) => x[i] !== null && low[i] !== null && high[i] !== null);
    const back = [...kept].reverse();
    drawn.push({
      ...extra, mode: "none", fill: "toself", fillcolor: `${run.colour}26`,
      x: [...kept, ...back].map((i) => x[i]),
      y: [...kept.map((i) => high[i]), ...back.map((i) => low[i])],
    });
  }
  const last = mean.findLastIndex((y) => y !== null && y <= ceiling);
  if (run.diverged && last >= 0) {
    const marker = { symbol: "x", size: 10, color: run.colour };
    drawn.push({ ...extra, mode: "markers", marker, x: [x[last]], y: [mean[last]] });
  }
  return drawn;
}

document.querySelectorAll("section").forEach((section, index) => {
  const { runs, metrics, even } = panels[index];
  const chart = section.querySelector(".chart");
  const metricChoice = section.querySelector(".metric");
  for (const [name] of metrics) metricChoice.add(new Option(name, name));
  runs.forEach((run, id) => { run.id = String(id); });

  function draw() {
    // A run that was hidden stays hidden when an axis changes.
    for (const trace of chart.data ?? []) {
      if (trace.meta) runs[trace.meta].hidden = trace.visible === "legendonly";
    }
    const [metric, label, log] = metrics[metricChoice.selectedIndex];
    const having = runs.filter((run) => Object.hasOwn(run.curves, metric));
    const y = log ? yAxis(having, metric) : { type: "linear" };
    const ceiling = y.range ? 10 ** y.range[1] : Infinity;
    const axis = (text) => ({
      title: { text }, exponentformat: "power", gridcolor: "#ebebeb", showline: true, automargin: true,
    });
    Plotly.react(
      chart,
      having.flatMap((run) => traces(run, metric, ceiling, having.length <= MAX_BANDS)),
      {
        xaxis: { ...axis(xChoice.selectedOptions[0].text), ...(even ? { type: "linear" } : { type: "log", dtick: 1 }) },
        yaxis: { ...axis(label), ...y },
        showlegend: true,
        legend: { tracegroupgap: 0, itemwidth: 45 },
        hovermode: "closest",
        margin: { t: 30, l: 70, b: 50 },
        font: { family: "system-ui, sans-serif", size: 13 },
      },
      CONFIG,
    );
  }
  xChoice.addEventListener("change", draw);
  metricChoice.addEventListener("change", draw);
  draw();
});
