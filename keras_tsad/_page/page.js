"use strict";
// Text from the data goes through textContent only: Plotly would read tags in it.
const report = JSON.parse(document.getElementById("contents").textContent);
const DRAWN_BINS = 900;
const MOST_SHADED_EVENTS = 100;
const byId = (id) => document.getElementById(id);
let plots = [];
let view = null;

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function unpack(text, Numbers) {
  return text && new Numbers(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function pointsOf(chart) {
  chart.points ??= {
    x: unpack(chart.x, Float64Array),
    values: unpack(chart.values, Float32Array),
    expected: unpack(chart.expected, Float32Array),
    lower: unpack(chart.lower, Float32Array),
    upper: unpack(chart.upper, Float32Array),
  };
  return chart.points;
}

// Dates travel as text, which Plotly leaves out of the reader's own time zone.
const toAxis = (x) => (report.dated ? new Date(x).toISOString().slice(0, -1) : x);
function fromAxis(x) {
  if (!report.dated) return x;
  const [day, time = "00:00"] = x.split(/[ T]/);
  return Date.parse(`${day}T${time.length === 2 ? `${time}:00` : time}Z`);
}

function visibleRows({ x, values }) {
  const first = Math.max(x.findLastIndex((at) => at < view[0]), 0);
  const beyond = x.findIndex((at) => at > view[1]);
  const stop = beyond < 0 ? x.length : beyond + 1;
  const size = Math.ceil((stop - first) / DRAWN_BINS);
  const rows = [];
  for (let start = first; start < stop; start += size) {
    let low = start;
    let high = start;
    for (let row = start + 1; row < Math.min(start + size, stop); row++) {
      if (values[row] < values[low] || Number.isNaN(values[low])) low = row;
      if (values[row] > values[high] || Number.isNaN(values[high])) high = row;
    }
    rows.push(...new Set([Math.min(low, high), Math.max(low, high)]));
  }
  return rows;
}

function shapesOf(chart) {
  const shapes = report.events
    .filter(({ span }) => span[1] >= view[0] && span[0] <= view[1])
    .slice(0, MOST_SHADED_EVENTS)
    .map(({ span }) => ({
      type: "rect", layer: "below", yref: "paper", y0: 0, y1: 1, x0: toAxis(span[0]), x1: toAxis(span[1]),
      fillcolor: "rgba(209,69,43,0.16)", line: { color: "rgba(209,69,43,0.3)", width: 2 },
    }));
  if (chart !== report.score) return shapes;
  const line = { color: "#d1452b", width: 1, dash: "dash" };
  const label = { text: "threshold", textposition: "end", font: { size: 10, color: line.color } };
  const y = report.threshold;
  return [...shapes, { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line, label }];
}

// An unseen category makes the band so wide that the signal would be a flat line.
function roomAround(traces) {
  const values = traces.flatMap(({ y }) => y).filter(Number.isFinite);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return high > low ? { clipmin: 2 * low - high, clipmax: 2 * high - low } : {};
}

function draw({ node, chart }) {
  const points = pointsOf(chart);
  const rows = visibleRows(points);
  const x = rows.map((row) => toAxis(points.x[row]));
  const trace = (name, values, color) => ({
    name, x, y: rows.map((row) => values[row] + chart.origin), mode: "lines",
    line: { color, width: 1.2, simplify: false }, yhoverformat: ".6~g",
  });
  const isScore = chart === report.score;
  const traces = [trace(isScore ? "score" : "value", points.values, isScore ? "#1d2733" : "#1f5fa8")];
  if (points.expected) traces.unshift(trace("expected", points.expected, "#e69f00"));
  if (points.lower) {
    const edge = (name) => ({ ...trace(name, points[name], "#9dbbd8"), line: { color: "#9dbbd8", width: 0 } });
    traces.unshift(edge("lower"), { ...edge("upper"), fill: "tonexty", fillcolor: "rgba(31,95,168,0.14)" });
  }
  const layout = {
    margin: { l: 64, r: 12, t: 4, b: 36 }, showlegend: false, hovermode: "x unified", font: { size: 11 },
    xaxis: { type: report.dated ? "date" : "linear", range: view.map(toAxis), gridcolor: "#eef1f5", zeroline: false },
    yaxis: { fixedrange: true, gridcolor: "#eef1f5", zeroline: false, rangemode: isScore ? "tozero" : "normal" },
    shapes: shapesOf(chart),
  };
  if (points.lower) layout.yaxis.autorangeoptions = roomAround(traces.slice(2));
  return Plotly.react(node, traces, layout, { responsive: true, displayModeBar: false, doubleClick: false, showTips: false });
}

function zoom(range) {
  const { x } = pointsOf(report.score);
  view = range ?? [x[0], x.at(-1)];
  plots.forEach(draw);
}

function addChart(chart) {
  const box = add(byId("charts"), "div");
  add(box, "h3", chart.name);
  const plot = { node: add(box, "div", "", "plot"), chart };
  plots.push(plot);
  draw(plot);
  plot.node.on("plotly_doubleclick", () => zoom(null));
  plot.node.on("plotly_relayout", (change) => {
    if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
      zoom(plot.node.layout.xaxis.range.map(fromAxis));
    }
  });
}

function show(sensors, range, button) {
  document.querySelector("[aria-current]")?.removeAttribute("aria-current");
  button?.setAttribute("aria-current", "true");
  plots.forEach(({ node }) => Plotly.purge(node));
  plots = [];
  byId("charts").replaceChildren();
  zoom(range);
  [report.score, ...sensors.map((at) => report.sensors[at])].forEach(addChart);
}

document.title = byId("title").textContent = report.title;
byId("summary").textContent = report.summary;
byId("notes").textContent = `Horizontal axis: ${report.axis}. ${report.notes}`;
report.events.forEach((event, rank) => {
  const button = add(add(byId("events"), "li"), "button");
  add(button, "strong", `${rank + 1}. Score ${event.score}`);
  add(button, "span", event.start === event.end ? event.start : `${event.start} to ${event.end}`, "when");
  add(button, "span", `${event.severity}, for ${event.duration}`, "when");
  event.causes.forEach((cause) => add(button, "span", cause));
  button.onclick = () => show(event.sensors, event.view, button);
});
if (!report.events.length) add(byId("events"), "li", "Nothing was flagged.", "hint");
report.sensors.forEach((sensor, at) => (add(byId("add"), "option", sensor.name).value = at));
byId("add").onchange = ({ target }) => {
  const chart = report.sensors[target.value];
  if (chart && !plots.some((plot) => plot.chart === chart)) addChart(chart);
  target.value = "";
};
byId("whole").onclick = () => show(report.first, null);
show(report.first, null);
