// One input's part of the page: its history, and a card for each thing that its results hold.
import { forget, histogram, overTime, show } from "./charts.js";
import { bounded, element, themed } from "./elements.js";

const COLOURS = 6;

export class Panel {
  #points = [];
  #cards = new Map();
  #when = element("small", "", "nothing yet");
  #grid = element("div", "cards");

  #actions;
  #marked;

  // With `actions`, a drag on a chart calls `select`, and a click on a key calls `narrow`.
  constructor(name, actions = {}) {
    this.#actions = actions;
    this.root = element("section", "", element("h2", "", name, this.#when), this.#grid);
    this.root.dataset.input = name;
  }

  // Show these points alone. `marked` is a range to shade.
  replace(news, marked) {
    [this.#points, this.#marked] = [[], marked];
    this.update(news, Infinity);
  }

  update(news, history) {
    this.#points = [...this.#points, ...(news.points ?? []).map(withMaps)].slice(-history);
    this.#when.textContent = windowText(news);
    const kept = new Set();
    const card = (id, title, note) => {
      kept.add(id);
      if (!this.#cards.has(id)) this.#cards.set(id, this.#newCard(title));
      this.#cards.get(id).note.textContent = note ?? "";
      return this.#cards.get(id);
    };
    for (const chart of new Set(this.#points.flatMap((point) => [...point.charts.keys()]))) {
      this.#chart(card(`chart ${chart}`, chart), chart);
    }
    for (const each of news.cards) fill(card(`card ${each.title}`, each.title, each.note), each, this.#actions);
    for (const id of this.#cards.keys()) if (!kept.has(id)) this.#remove(id);
  }

  close() {
    for (const id of this.#cards.keys()) this.#remove(id);
    this.root.remove();
  }

  #newCard(title) {
    const [note, body] = [element("small"), element("div")];
    const root = element("article", "card", element("h3", "", title, note), body);
    root.dataset.title = title;
    this.#grid.append(root);
    return { root, note, body, slots: new Map() };
  }

  #remove(id) {
    const { root, plot } = this.#cards.get(id);
    if (plot) forget(plot);
    root.remove();
    this.#cards.delete(id);
  }

  #chart(card, chart) {
    const points = this.#points;
    const lines = points.findLast((point) => point.charts.has(chart)).charts.get(chart);
    const text = (line) => points.at(-1).charts.get(chart)?.get(line)[3] ?? "-";
    // A line keeps its colour for as long as it stays on the chart.
    const slots = (card.slots = new Map([...card.slots].filter(([line]) => lines.has(line))));
    for (const line of lines.keys()) {
      const free = [...Array(COLOURS).keys()].find((slot) => ![...slots.values()].includes(slot));
      if (!slots.has(line)) slots.set(line, free ?? 0);
    }
    card.body.className = "legend";
    card.body.replaceChildren(...[...lines.keys()].map((line) => {
      if (!line) return bounded("span", "figure", text(line));
      const swatch = element("i");
      swatch.style.background = `var(--line${slots.get(line)})`;
      return element("span", "", swatch, line, bounded("b", "", text(line)));
    }));
    const colours = () => [...slots].map(([line, slot]) => [line, themed(`line${slot}`)]);
    show(plotOf(card), () => ({
      ...overTime(points, chart, colours()),
      select: this.#actions.select,
      marked: this.#marked,
    }));
  }
}

// Names come from the wire, and an object would treat some of them, such as "constructor", as its own.
function withMaps(point) {
  const charts = point.charts.map(([chart, lines]) => [chart, new Map(lines)]);
  return { ...point, charts: new Map(charts) };
}

function plotOf(card) {
  return (card.plot ??= card.root.appendChild(element("div", "plot")));
}

function windowText({ window: [start, end] = [], partial, step }) {
  const plain = (time) => time.replace("T", " ").replace("Z", "");
  const sameDay = start && end && start.slice(0, 10) === end.slice(0, 10);
  const span = start && end ? `${plain(start)} to ${plain(end).slice(sameDay ? 11 : 0)}` : "";
  return [span, partial && "cut short", step && `a point for each ${step}`].filter(Boolean).join(", ");
}

export function fill(card, { top, bars, table, lines }, { narrow } = {}) {
  if (bars) show(plotOf(card), () => histogram(bars));
  if (top) card.body.replaceChildren(...top.map(topEntry));
  if (lines) card.body.replaceChildren(...lines.map((line) => element("p", "", line)));
  if (table) {
    const cell = (lines) => {
      const mood = ["firing", "resolved"].includes(lines[0]) ? lines[0] : "";
      return element("td", mood, lines.join("\n"));
    };
    const header = element("tr", "", ...table.header.map((name) => element("th", "", name)));
    const rows = table.rows.map((row) => element("tr", "", ...row.map(cell)));
    table.narrowing?.forEach((where, at) => {
      if (!where) return;
      Object.assign(rows[at], { className: "key", tabIndex: 0, onclick: () => narrow(where) });
      rows[at].onkeydown = ({ key }) => key === "Enter" && narrow(where);
    });
    card.root.classList.toggle("wide", table.header.length > 3);
    card.body.className = "scroll";
    card.body.replaceChildren(element("table", "", header, ...rows));
  }
}

function topEntry([key, weight, lower, upper]) {
  const bars = [lower, upper].map((share) => {
    const bar = element("i");
    bar.style.width = `${share * 100}%`;
    return bar;
  });
  const entry = element("div", "entry", ...bars, element("span", "", key), bounded("span", "", weight));
  entry.title = key;
  return entry;
}
