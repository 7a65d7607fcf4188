"use strict";
// Text from the data goes through textContent only: Plotly would read tags in it.
const report = JSON.parse(document.getElementById("contents").textContent);
const MOST_SHADED_EVENTS = 100;
const PIXELS_PER_BIN = 2;
const NUMBER_WIDTH = 22;
const NUMBER_HEIGHT = 17;
const MARGIN = { l: 48, r: 12, t: 4, b: 34 };
const COLORS = { warning: "#b45f06", critical: "#b3261e" };
const KEYS = {
  value: "reading",
  band: "normal band",
  expected: "expected",
  limit: "limit for an event",
  held: "not counted: the echo of a fault, missing, too small or dismissed",
};
const byId = (id) => document.getElementById(id);
let plots = [];
let view = null;
// UTC is nobody's own clock, so such stamps are shown on the reader's.
const mayConvert = report.dated && report.axis === "UTC" && Intl.DateTimeFormat().resolvedOptions().timeZone !== "UTC";
let converted = mayConvert;

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function unpack(text, Numbers) {
  return new Numbers(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function pointsOf(chart) {
  chart.points ??= {
    x: unpack(chart.x, Float64Array),
    values: unpack(chart.values, Float32Array),
    ...Object.fromEntries(Object.entries(chart.lines).map(([name, text]) => [name, unpack(text, Float32Array)])),
  };
  return chart.points;
}

const offsetAt = (x) => (converted ? -60000 * new Date(x).getTimezoneOffset() : 0);
// Dates travel as text, which Plotly leaves out of the reader's own time zone.
const toAxis = (x) => (report.dated ? new Date(x + offsetAt(x)).toISOString().slice(0, -1) : x);
function fromAxis(text) {
  if (!report.dated) return text;
  const [day, time = "00:00"] = text.split(/[ T]/);
  const wall = Date.parse(`${day}T${time.length === 2 ? `${time}:00` : time}Z`);
  return wall - offsetAt(wall);
}

function whenOf({ when, span }) {
  if (!converted) return when;
  const format = new Intl.DateTimeFormat("en-GB", {
    weekday: "short", day: "numeric", month: "short", year: "numeric", timeZoneName: "short",
    hour: "2-digit", minute: "2-digit", second: report.step < 59 ? "2-digit" : undefined,
  });
  return format.formatRange(...span);
}

// The rows in view, in groups of which a screen can show only the extremes.
function visibleBins({ x }, pixels) {
  const first = Math.max(x.findLastIndex((at) => at < view[0]), 0);
  const beyond = x.findIndex((at) => at > view[1]);
  const stop = beyond < 0 ? x.length : beyond + 1;
  const size = Math.ceil(((stop - first) * PIXELS_PER_BIN) / Math.max(pixels, 100));
  const bins = [];
  for (let start = first; start < stop; start += size) bins.push([start, Math.min(start + size, stop)]);
  return bins;
}

function extremeRow(values, [start, stop], sign) {
  let best = start;
  for (let row = start + 1; row < stop; row++) {
    if (sign * values[row] > sign * values[best] || Number.isNaN(values[best])) best = row;
  }
  return best;
}

function tracesOf(chart, pixels) {
  const points = pointsOf(chart);
  const bins = visibleBins(points, pixels);
  const trace = (name, values, rows, line, places = rows) => ({
    name, x: places.map((row) => toAxis(points.x[row])), y: rows.map((row) => values[row] + chart.origin),
    mode: "lines", line: { width: 1.2, simplify: false, ...line }, yhoverformat: ".6~g",
  });
  const extremes = (values, sign) => bins.map((bin) => extremeRow(values, bin, sign));
  const rows = bins.flatMap((bin) => [...new Set([-1, 1].map((sign) => extremeRow(points.values, bin, sign)))].sort((a, b) => a - b));
  if (chart === report.score) {
    const held = extremes(points.held, 1).filter((row) => !Number.isNaN(points.held[row]));
    return [
      trace("limit", points.limit, rows, { color: COLORS.critical, dash: "dash" }),
      trace("score", points.values, rows, { color: "#1d2733" }),
      ...(held.length ? [{ ...trace("held", points.held, held), mode: "markers", hoverinfo: "skip", marker: { color: "#a9b3bf", size: 5 } }] : []),
    ];
  }
  const traces = [trace("value", points.values, rows, { color: "#1f5fa8" })];
  // Beside readings that fill every pixel, one more line would only hide them.
  if (points.expected && rows.length === bins.length) traces.unshift(trace("expected", points.expected, rows, { color: "#566475", dash: "dot" }));
  if (points.lower) {
    const starts = bins.map(([start]) => start);
    const edge = (name, sign) => trace(name, points[name], extremes(points[name], sign), { color: "#9dbbd8", width: 0 }, starts);
    traces.unshift(edge("lower", -1), { ...edge("upper", 1), fill: "tonexty", fillcolor: "rgba(62,131,204,0.22)" });
  }
  return traces;
}

function visibleEvents() {
  return report.events.filter(({ span }) => span[1] >= view[0] && span[0] <= view[1]).slice(0, MOST_SHADED_EVENTS);
}

// An event is drawn strongly only on the sensors that it is about.
function shapeOf({ span, severity, sensors }, chart) {
  const own = chart === report.score || sensors.includes(report.sensors.indexOf(chart));
  return {
    type: "rect", layer: "below", yref: "paper", y0: 0, y1: 1, x0: toAxis(span[0]), x1: toAxis(span[1]),
    fillcolor: COLORS[severity], opacity: own ? 0.3 : 0.07, line: { color: COLORS[severity], width: 3 },
  };
}

// In two rows. Where even those are full, the lower event gives way until the chart is zoomed.
function numbersOf(events, pixels) {
  const taken = [[], []];
  return events.flatMap((event) => {
    const middle = (Math.max(event.span[0], view[0]) + Math.min(event.span[1], view[1])) / 2;
    const at = (pixels * (middle - view[0])) / (view[1] - view[0]);
    const level = taken.findIndex((row) => row.every((other) => Math.abs(other - at) >= NUMBER_WIDTH));
    if (level < 0) return [];
    taken[level].push(at);
    return {
      text: `${event.number}`, x: toAxis(middle), yref: "paper", y: 1, yanchor: "bottom", yshift: level * NUMBER_HEIGHT,
      showarrow: false, captureevents: true, bgcolor: COLORS[event.severity], borderpad: 1, width: NUMBER_WIDTH - 5,
      font: { color: "#fff", size: 10 }, level,
    };
  });
}

// An unseen category makes the band so wide that the signal would be a flat line.
function roomAround({ y }) {
  const values = y.filter(Number.isFinite);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return high > low ? { clipmin: 2 * low - high, clipmax: 2 * high - low } : {};
}

function draw({ node, chart, keys }, place) {
  const pixels = node.clientWidth - MARGIN.l - MARGIN.r;
  const [traces, events] = [tracesOf(chart, pixels), visibleEvents()];
  const numbers = place ? [] : numbersOf(events, pixels);
  const levels = Math.max(0, ...numbers.map(({ level }) => level + 1));
  const isScore = chart === report.score;
  // Where many charts share the window, they share the lowest one's time axis too.
  const hasTicks = isScore || plots.length < 4 || matchMedia("(max-width: 800px)").matches;
  const names = traces.map(({ name }) => (name === "upper" ? "band" : name)).reverse();
  keys.replaceChildren();
  if (isScore || !place) names.filter((name) => KEYS[name]).forEach((name) => add(keys, "span", KEYS[name], `hint key ${name}`));
  const layout = {
    width: node.clientWidth, height: node.clientHeight, margin: { ...MARGIN, t: MARGIN.t + levels * NUMBER_HEIGHT, b: hasTicks ? MARGIN.b : 8 },
    showlegend: false, hovermode: "x unified", font: { size: 11, family: "system-ui, sans-serif", color: "#566475" },
    xaxis: { type: report.dated ? "date" : "linear", range: view.map(toAxis), showticklabels: hasTicks, gridcolor: "#eef1f5", zeroline: false },
    yaxis: {
      fixedrange: true, gridcolor: "#eef1f5", zeroline: false, rangemode: isScore ? "tozero" : "normal",
      autorangeoptions: isScore ? {} : roomAround(traces.at(-1)),
    },
    shapes: events.map((event) => shapeOf(event, chart)),
    annotations: numbers,
  };
  return Plotly.react(node, traces, layout, { displayModeBar: false, doubleClick: false, showTips: false });
}

function zoom(range) {
  const { x } = pointsOf(report.score);
  view = range ?? [x[0], x.at(-1)];
  plots.forEach(draw);
}

function listen(node) {
  node.on("plotly_doubleclick", () => zoom(null));
  node.on("plotly_clickannotation", ({ annotation }) => select(report.events[annotation.text - 1]));
  node.on("plotly_relayout", (change) => {
    if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) zoom(node.layout.xaxis.range.map(fromAxis));
  });
}

function show(charts, range) {
  plots.forEach(({ node }) => Plotly.purge(node));
  byId("charts").replaceChildren();
  plots = [...charts, report.score].map((chart) => {
    const box = add(byId("charts"), "div", "", chart === report.score ? "chart score" : "chart");
    const caption = add(box, "div", "", "caption");
    add(caption, "h3", chart.name);
    return { chart, keys: add(caption, "div", "", "caption"), node: add(add(box, "div", "", "frame"), "div", "", "plot") };
  });
  zoom(range);
  plots.forEach(({ node }) => {
    listen(node);
    resized.observe(node);
  });
}

const resized = new ResizeObserver(() => requestAnimationFrame(() => plots.forEach(draw)));

function select(event) {
  document.querySelector("[aria-current]")?.removeAttribute("aria-current");
  event?.button.setAttribute("aria-current", "true");
  event?.button.scrollIntoView({ block: "nearest" });
  byId("showing").textContent = event ? `Event ${event.number}` : "";
  resized.disconnect();
  show((event?.sensors ?? report.first).map((at) => report.sensors[at]), event?.view);
}

function listEvent(event, rank) {
  const item = add(byId("events"), "li");
  const [first, ...others] = event.causes;
  const button = add(item, "button", "", "event");
  add(button, "span", `${rank + 1}`, `number ${event.severity}`);
  add(button, "strong", first);
  add(button, "span", `For ${event.duration}, ${event.severity}`);
  Object.assign(event, { number: rank + 1, button, time: add(button, "span") });
  others.forEach((cause) => add(button, "span", `Also ${cause}`, "hint"));
  add(button, "span", `Score ${event.score}`, "hint");
  button.onclick = () => select(event);
  if (!event.dismissal) return;
  const dismissal = add(item, "div", "", "dismissal");
  add(dismissal, "span", "If it was harmless, this silences its like:", "hint");
  add(dismissal, "code", event.dismissal);
}

function showTimes() {
  const zone = converted ? Intl.DateTimeFormat().resolvedOptions().timeZone : report.axis;
  const axis = report.dated ? `Times are ${zone ? `in ${zone}` : "as written in the data"}.` : `Horizontal axis: ${report.axis}.`;
  byId("notes").textContent = `${axis} Drag in a chart to zoom. ${report.notes}`;
  byId("zone").textContent = converted ? "Show UTC" : "Show local time";
  report.events.forEach((event) => (event.time.textContent = whenOf(event)));
}

document.title = byId("title").textContent = report.title;
byId("summary").textContent = report.verdict;
byId("summary").classList.toggle("blank", report.blank);
byId("overview").textContent = report.overview;
report.events.forEach(listEvent);
if (!report.events.length) add(byId("events"), "li", report.blank ? "Nothing could be judged." : "Nothing was flagged.", "hint");
report.sensors.forEach((sensor, at) => (add(byId("add"), "option", sensor.name).value = at));
byId("add").onchange = ({ target }) => {
  const shown = plots.slice(0, -1).map(({ chart }) => chart);
  if (target.value) show([...new Set([...shown, report.sensors[target.value]])], view);
  target.value = "";
};
byId("zone").hidden = !mayConvert;
byId("zone").onclick = () => {
  converted = !converted;
  showTimes();
  zoom(view);
};
byId("whole").onclick = () => select(null);
showTimes();
select(null);
