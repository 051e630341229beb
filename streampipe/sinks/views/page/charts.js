// Plotly charts: lines inside their error bands, and histograms.
import { themed } from "./elements.js";

const CONFIG = { displayModeBar: false };
// Charts rest this many times as long as they took to draw, because the browser often shares its
// machine with the pipeline.
const REST = 20;
const LONGEST_REST_MS = 5000;

const stale = new Map();
const drawings = new WeakMap();
const onScreen = new WeakSet();
let resting = false;

const watcher = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) {
    if (isIntersecting) onScreen.add(target);
    else onScreen.delete(target);
  }
  if (changes.some((change) => change.isIntersecting)) drawStale();
}, { rootMargin: "300px" });

const sizer = new ResizeObserver((changes) => {
  for (const { target } of changes) stale.set(target, drawings.get(target));
  // A height changes whenever a legend wraps, which can wait.
  if (changes.some(({ target }) => target.clientWidth !== target.layout?.width)) drawStale();
  else drawWhenRested();
});

// `figure` is called when the chart is next drawn, which is only while it can be seen.
export function show(plot, figure) {
  if (!drawings.has(plot)) {
    watcher.observe(plot);
    sizer.observe(plot);
  }
  drawings.set(plot, figure);
  stale.set(plot, figure);
}

export function forget(plot) {
  watcher.unobserve(plot);
  sizer.unobserve(plot);
  stale.delete(plot);
  Plotly.purge(plot);
}

export function drawWhenRested() {
  if (resting) return;
  resting = true;
  const rest = Math.min(drawStale() * REST, LONGEST_REST_MS);
  setTimeout(() => {
    resting = false;
    if ([...stale.keys()].some(canBeSeen)) drawWhenRested();
  }, rest);
}

const canBeSeen = (plot) => onScreen.has(plot) && !document.hidden;

export const drawNow = () => drawStale();

function drawStale() {
  const began = performance.now();
  for (const [plot, figure] of stale) {
    if (!canBeSeen(plot) || !plot.clientWidth) continue;
    stale.delete(plot);
    const { traces, xaxis, yaxis, hovermode, select, marked } = figure();
    const shade = { type: "rect", yref: "paper", y0: 0, y1: 1, line: { width: 0 }, layer: "below" };
    const axis = { gridcolor: themed("rule"), zeroline: false, fixedrange: true };
    Plotly.react(plot, traces, {
      width: plot.clientWidth,
      height: plot.clientHeight,
      margin: { l: 44, r: 8, t: 6, b: 20 },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      font: { color: themed("faint"), size: 11, family: getComputedStyle(plot).fontFamily },
      hoverlabel: { bgcolor: themed("card"), font: { color: themed("ink") } },
      hovermode,
      showlegend: false,
      dragmode: select ? "select" : false,
      selectdirection: "h",
      selections: [],
      shapes: marked ? [{ ...shade, x0: marked[0], x1: marked[1], fillcolor: `${themed("line2")}28` }] : [],
      xaxis: { ...axis, showgrid: false, nticks: 5, tickangle: 0, ...xaxis },
      yaxis: { ...axis, nticks: 5, ticklabelstandoff: 4, exponentformat: "SI", minexponent: 2, ...yaxis },
    }, CONFIG);
    plot.removeAllListeners("plotly_selected");
    if (select) plot.on("plotly_selected", (drag) => drag?.range && select(...drag.range.x.map(asTime).sort()));
  }
  return performance.now() - began;
}

// Plotly gives "2026-01-05 10:00:00.1234", and leaves out the parts at the end that are zero.
const asTime = (text) => `${text.slice(0, 10)}T${text.slice(11, 19)}${"00:00:00".slice(text.slice(11, 19).length)}Z`;

// Plotly reads a subset of HTML in its labels.
const asText = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

// A window with no records gives no point, and a line must not slope across its place.
const withGaps = (points) => points.flatMap((point, at) => {
  const follows = !at || point.start === null || point.start <= points[at - 1].time;
  return follows ? [point] : [{ ...point, time: point.start, charts: new Map() }, point];
});

// `colours` maps each line to draw to its colour. A point's line is [value, lower, upper, text].
export function overTime(windows, chart, colours) {
  const points = withGaps(windows);
  const timed = points.every((point) => point.time !== null);
  const x = points.map((point) => (timed ? new Date(point.time * 1000).toISOString() : point.number));
  const traces = [];
  for (const [line, colour] of colours) {
    const found = points.map((point) => point.charts.get(chart)?.get(line));
    const part = (index) => found.map((each) => each?.[index] ?? null);
    if (found.some((each) => each && each[1] !== each[2])) traces.push(band(x, found, colour));
    const hasLonePoint = found.some((each, at) => each && !found[at - 1] && !found[at + 1]);
    traces.push({
      x,
      y: part(0),
      name: asText(line),
      text: part(3).map((text) => asText(`${line} ${text}`)),
      hoverinfo: "x+text",
      mode: hasLonePoint ? "lines+markers" : "lines",
      marker: { size: points.length > 1 ? 4 : 8 },
      line: { color: colour, width: 1.6 },
    });
  }
  const span = timed ? points.at(-1).time - points[0].time : 0;
  const tickformat = span > 86400 ? "%b %d %H:%M" : span > 4 ? "%H:%M:%S" : "%M:%S.%L";
  const xaxis = timed ? { type: "date", tickformat, hoverformat: "%Y-%m-%d %H:%M:%S.%L" } : {};
  return {
    traces,
    xaxis: { ...xaxis, showticklabels: points.length > 1 },
    yaxis: { rangemode: "tozero" },
    hovermode: "x unified",
  };
}

// One outline for each unbroken run of windows, out along the upper bound and back along the lower.
function band(x, found, colour) {
  const outline = [];
  let run = [];
  [...found, undefined].forEach((each, at) => {
    if (each && each[1] !== null && each[2] !== null) {
      run.push(at);
    } else if (run.length) {
      outline.push(...run.map((i) => [x[i], found[i][2]]));
      outline.push(...run.reverse().map((i) => [x[i], found[i][1]]), [null, null]);
      run = [];
    }
  });
  return {
    x: outline.map(([across]) => across),
    y: outline.map(([, up]) => up),
    mode: "lines",
    fill: "toself",
    fillcolor: `${colour}38`,
    line: { width: 0 },
    hoverinfo: "skip",
  };
}

// A bar is [from, to, count, text], and its area is its count. A value that fills whole buckets
// has no width, and is given some. Neighbours that are too thin to see are drawn as one.
export function histogram(bars) {
  const low = Math.min(...bars.map(([from]) => from));
  const thinnest = (Math.max(...bars.map(([, to]) => to)) - low) / 60 || 1;
  const joined = [];
  for (const [from, to, count, text] of bars) {
    const last = joined.at(-1);
    if (last && last.to - last.from < thinnest && to - from < thinnest) {
      Object.assign(last, { to, count: last.count + count, texts: [...last.texts, text] });
    } else {
      joined.push({ from, to, count, texts: [text] });
    }
  }
  const width = joined.map(({ from, to }) => (to - from < thinnest / 4 ? thinnest : to - from));
  const trace = {
    type: "bar",
    x: joined.map((bar) => (bar.from + bar.to) / 2),
    y: joined.map((bar, at) => bar.count / width[at]),
    width,
    hovertext: joined.map((bar) => bar.texts.slice(0, 8).map(asText).join("<br>")),
    hoverinfo: "text",
    marker: { color: `${themed("line0")}b0`, line: { color: themed("card"), width: 1 } },
  };
  return {
    traces: [trace],
    xaxis: { nticks: 7, exponentformat: "SI" },
    yaxis: { showticklabels: false, title: { text: "density" } },
    hovermode: "closest",
  };
}
