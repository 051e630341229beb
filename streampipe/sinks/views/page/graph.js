// The pipeline, drawn in layers, with each node's rate, queue and drops.
import { compact, element } from "./elements.js";

const SVG = "http://www.w3.org/2000/svg";
// Rates are taken over this long, so that a node that works once a window does not flicker.
const RATE_SECONDS = 5;

export class Graph {
  #root;
  #boxes = new Map();
  #edges = [];
  #updates = [];
  #wires = document.createElementNS(SVG, "svg");

  constructor(root) {
    this.#root = root;
    new ResizeObserver(() => this.#drawEdges()).observe(root);
  }

  reset(nodes) {
    const depths = new Map();
    const layers = [];
    this.#boxes.clear();
    this.#edges = [];
    this.#updates = [];
    for (const [name, node] of nodes) {
      const inputs = node.inputs.map((input) => input.split(".")[0]);
      depths.set(name, Math.max(-1, ...inputs.map((input) => depths.get(input))) + 1);
      this.#edges.push(...inputs.map((input) => [input, name]));
    }
    // Sinks share the last layer, where a reader looks for them.
    const last = Math.max(...depths.values());
    // Within a layer, nodes follow the order of their inputs, so that fewer edges cross.
    const order = [...nodes.keys()];
    const place = ([, { inputs }]) => Math.min(...inputs.map((each) => order.indexOf(each.split(".")[0])));
    for (const [name, node] of [...nodes].sort((a, b) => place(a) - place(b) || 0)) {
      const box = element("div", `node ${node.role}`);
      box.dataset.node = name;
      this.#boxes.set(name, box);
      (layers[node.role === "sink" ? last : depths.get(name)] ??= element("div", "layer")).append(box);
    }
    this.#root.replaceChildren(this.#wires, ...layers.filter(Boolean));
  }

  update(nodes, clock, running) {
    this.#updates = this.#updates.filter((each) => clock - each.clock <= RATE_SECONDS + 0.5);
    const [earlier] = this.#updates;
    this.#updates.push({ nodes, clock });
    for (const [name, node] of nodes) {
      const rate = earlier && (node.in - earlier.nodes.get(name).in) / (clock - earlier.clock);
      const flow = running && rate >= 0 ? `${compact(rate)}/s, ` : "";
      const listed = (drops) => drops.map(([why, count]) => `${compact(count)} ${why}`).join(", ");
      const lost = listed(Object.entries(node.lost));
      const leftOut = listed(Object.entries(node.dropped).filter(([why]) => !(why in node.lost)));
      const waiting = "queue" in node ? `queue ${node.queue}` : `held ${compact(node.held)}`;
      const firing = node.type === "alert" && node.gauges.firing;
      this.#boxes.get(name).replaceChildren(
        element("div", "", element("b", "", name), element("small", "", node.type)),
        element("div", "", `${flow}${compact(node.in)} in`),
        element("small", "", `${waiting}, `, element("span", lost && "bad", `dropped ${lost || 0}`)),
        leftOut && element("small", "", `left out ${leftOut}`),
        node.problem ? element("div", "bad", node.problem) : "",
        firing ? element("div", "bad", `${firing} firing`) : "",
      );
    }
    this.#drawEdges();
  }

  #drawEdges() {
    const downwards = getComputedStyle(this.#root).flexDirection === "column";
    const outline = this.#edges.map(([from, to]) => {
      const [a, b] = [this.#boxes.get(from), this.#boxes.get(to)];
      if (downwards) {
        const [x0, y0] = [a.offsetLeft + a.offsetWidth / 2, a.offsetTop + a.offsetHeight];
        const [x1, y1] = [b.offsetLeft + b.offsetWidth / 2, b.offsetTop];
        return `M${x0} ${y0}C${x0} ${y0 + 14} ${x1} ${y1 - 18} ${x1} ${y1}m-4 -6l4 6l4 -6`;
      }
      const [x0, y0] = [a.offsetLeft + a.offsetWidth, a.offsetTop + a.offsetHeight / 2];
      const [x1, y1] = [b.offsetLeft, b.offsetTop + b.offsetHeight / 2];
      // It runs level past any layers between, and turns in the last gap.
      const [turn, turned] = [Math.max(x0, x1 - 60), x1 - 6];
      const middle = (turn + turned) / 2;
      return `M${x0} ${y0}H${turn}C${middle} ${y0} ${middle} ${y1} ${turned} ${y1}h6m-6 -4l6 4l-6 4`;
    }).join("");
    const path = this.#wires.firstChild ?? this.#wires.appendChild(document.createElementNS(SVG, "path"));
    if (path.getAttribute("d") !== outline) path.setAttribute("d", outline);
  }
}
