// Keeps a connection to the pipeline, and says plainly what state it is in.
import { drawWhenRested } from "./charts.js";
import { Graph } from "./graph.js";
import { Panel } from "./panel.js";
import { Past } from "./past.js";

const STATES = {
  waiting: ["Waiting", "No record has come yet."],
  gathering: ["Waiting", "Records are coming in. Results appear when the first window closes."],
  live: ["Live"],
  quiet: ["Quiet", "No record has come for a while. These are the last results."],
  ended: ["Ended", "The input has ended. These are the final results."],
  stopped: ["Stopped", "The pipeline was stopped. These are its last results."],
  failed: ["Failed", "The pipeline stopped before its input ended. Its log says why."],
  lost: ["Reconnecting", "The pipeline is not answering. This page will carry on when it does."],
};
const FINAL = ["ended", "stopped", "failed"];
const QUIET_SECONDS = 10;
const SILENCE_MS = 15000; // an update is due every second
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [500, 2000];

const byId = (id) => document.getElementById(id);
const graph = new Graph(byId("graph"));
const stored = new Past();
byId("inputs").before(stored.root);
let panels = new Map();
let retry = FIRST_RETRY_MS;
let seen;

function connect() {
  const events = new EventSource("events");
  let isFirst = true;
  let watchdog;
  const reconnect = () => {
    events.close();
    clearTimeout(watchdog);
    if (!FINAL.includes(document.body.dataset.state)) announce("lost");
    setTimeout(connect, retry);
    retry = Math.min(retry * 2, LAST_RETRY_MS);
  };
  watchdog = setTimeout(reconnect, SILENCE_MS);
  events.onerror = reconnect;
  events.onmessage = ({ data }) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(reconnect, SILENCE_MS);
    retry = FIRST_RETRY_MS;
    const update = JSON.parse(data);
    update.nodes = new Map(update.nodes);
    if (isFirst) begin(update);
    isFirst = false;
    apply(update);
  };
}

// A new connection brings the whole history, perhaps of another pipeline.
function begin({ title, inputs, nodes, clock, past }) {
  document.title = byId("title").textContent = title;
  for (const panel of panels.values()) panel.close();
  panels = new Map(inputs.map((name) => [name, new Panel(name)]));
  byId("inputs").append(...[...panels.values()].map((panel) => panel.root));
  graph.reset(nodes);
  stored.follow(past);
  seen = { records: 0, at: clock, results: false };
}

function apply({ state, nodes, news, history, clock, past }) {
  if (seen.state === "running" && state !== "running") stored.follow(past);
  seen.state = state;
  for (const [name, each] of Object.entries(news)) {
    panels.get(name).update(each, history);
    seen.results = true;
  }
  graph.update(nodes, clock, state === "running");
  drawWhenRested();

  const sources = [...nodes.values()].filter((node) => node.role === "source");
  const total = (figure) => sources.reduce((sum, source) => sum + figure(source), 0);
  const size = total((source) => source.progress?.[1] ?? 0);
  byId("progress").hidden = !size || state !== "running";
  if (size) byId("progress").value = total((source) => source.progress?.[0] ?? 0) / size;

  const records = total((source) => source.in);
  if (records !== seen.records) Object.assign(seen, { records, at: clock });
  if (state !== "running") announce(state);
  else if (!seen.results) announce(records ? "gathering" : "waiting");
  else announce(clock - seen.at > QUIET_SECONDS ? "quiet" : "live");
}

function announce(state) {
  if (document.body.dataset.state === state) return;
  const [label, explanation] = STATES[state];
  document.body.dataset.state = state;
  byId("state").textContent = label;
  byId("banner").textContent = explanation ?? "";
  byId("banner").hidden = !explanation;
}

connect();
