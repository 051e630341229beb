// The history's part of the page. The address holds its view, so that it can be shared.
import { drawNow } from "./charts.js";
import { element } from "./elements.js";
import { fill, Panel } from "./panel.js";

const RANGES = [["15 min", "-15m"], ["1 h", "-1h"], ["6 h", "-6h"], ["1 d", "-1d"], ["7 d", "-7d"], ["all", ""]];
const REFRESH_MS = 15000;

const view = () => new URLSearchParams(location.hash.slice(1));

function go(changes) {
  const next = view();
  for (const [name, value] of Object.entries(changes)) {
    if (value) next.set(name, value);
    else next.delete(name);
  }
  location.hash = next.toString();
}

function button(label, onclick) {
  return Object.assign(element("button", "", label), { type: "button", onclick });
}

async function ask(route, parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  try {
    const response = await fetch(`${route}?${new URLSearchParams(given)}`);
    return response.ok ? await response.json() : { problem: await response.text() };
  } catch {
    return { problem: "The pipeline is not answering." };
  }
}

export class Past {
  #panel = new Panel("history", {
    select: (from, to) => go(this.#explaining.checked
      ? { explain: `${from}/${to}` }
      : { from, to, explain: "" }),
    narrow: (where) => go({ where }),
  });
  #explaining = Object.assign(element("input"), { type: "checkbox", id: "explaining" });
  #fields = new Map();
  #problem = element("p", "problem");
  #why = { root: element("article", "card why"), body: element("div") };
  #asked = 0;
  #node;

  constructor() {
    const field = (name, placeholder) => {
      const input = Object.assign(element("input"), { name, placeholder, ariaLabel: name });
      input.onchange = () => go({ [name]: input.value });
      this.#fields.set(name, input);
      return input;
    };
    const tools = element(
      "div",
      "tools",
      ...RANGES.map(([label, from]) => button(label, () => go({ from, to: "", explain: "" }))),
      field("from", "from, such as 02:10"),
      field("to", "to"),
      field("where", "keys, such as port == 443"),
      element("label", "", this.#explaining, " a drag explains, instead of zooming"),
    );
    this.root = this.#panel.root;
    this.root.firstChild.after(tools, this.#problem, this.#why.root);
    this.root.hidden = true;
    addEventListener("hashchange", () => this.#load());
    // A range with no end follows the present.
    setInterval(() => !view().get("to") && !document.hidden && this.#load(), REFRESH_MS);
  }

  // `node` is the pipeline's history sink, if it has one.
  follow(node) {
    this.#node = node;
    this.root.hidden = !node;
    this.#load();
  }

  async #load() {
    if (!this.#node) return;
    const turn = ++this.#asked;
    const { from, to, where, explain } = Object.fromEntries(view());
    for (const [name, input] of this.#fields) {
      if (input !== document.activeElement) input.value = view().get(name) ?? "";
    }
    const news = await ask("history", { node: this.#node, from, to, where });
    if (turn !== this.#asked) return;
    this.#problem.textContent = news.problem ?? "";
    this.#panel.replace(news.problem ? { cards: [] } : news, explain?.split("/"));
    drawNow();
    this.#why.root.hidden = true;
    if (explain) await this.#explain(turn, ...explain.split("/"));
  }

  async #explain(turn, from, to) {
    const { problem, sentences, header, rows } = await ask("explain", { node: this.#node, from, to });
    if (turn !== this.#asked) return;
    const { root, body } = this.#why;
    const title = element("h3", "", "What changed", element("small", "", `${from} to ${to}`));
    title.append(button("close", () => go({ explain: "" })));
    body.replaceChildren();
    if (rows?.length) fill(this.#why, { table: { header, rows } });
    root.replaceChildren(title, ...(sentences ?? [problem]).map((text) => element("p", "", text)), body);
    root.hidden = false;
  }
}
