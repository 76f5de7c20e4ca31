// The wiring: a box for each instance, and an arrow for all the routes between two.

import { byId, setText, svg } from "./dom.js";
import { formatRate, ownerOf, toneOf } from "./rates.js";

/** @import {Rates, Route, Status} from "./rates.js" */
/** @typedef {{x: number, y: number}} Point */

/** A line that rounds each corner. @param {Point[]} points */
function curve([first, ...rest]) {
  const steps = rest.map(({ x, y }, index) => {
    const next = rest[index + 1];
    return next ? `Q${x},${y} ${(x + next.x) / 2},${(y + next.y) / 2}` : `L${x},${y}`;
  });
  return `M${first.x},${first.y}${steps.join("")}`;
}

/** @param {Point[]} points */
function arrowhead(points) {
  const [from, { x, y }] = points.slice(-2);
  const transform = `translate(${x} ${y}) rotate(${(Math.atan2(y - from.y, x - from.x) * 180) / Math.PI})`;
  return svg("polygon", { points: "0,0 -8,-4 -8,4", transform });
}

/**
 * The instances, breadth first from the table's first. Routes run in circles, and laying them out
 * in this order gives far fewer columns than following their direction does.
 * @param {string[]} names
 * @param {Route[]} routes
 */
function outwards(names, routes) {
  const pairs = routes.map(({ from, to }) => [ownerOf(from), ownerOf(to)]);
  /** @type {Set<string>} */
  const order = new Set();
  for (const first of names) {
    if (order.has(first)) continue;
    for (const name of order.add(first)) {
      for (const pair of pairs) if (pair.includes(name)) pair.forEach((end) => order.add(end));
    }
  }
  return [...order];
}

export class Graph {
  #shape = "";
  /** @type {Map<string, SVGElement>} */
  #nodes = new Map();
  /** @type {{element: SVGElement, label: SVGElement, routes: Route[]}[]} */
  #edges = [];

  /** @param {(instance: string, port?: string) => void} choose */
  constructor(choose) {
    this.choose = choose;
  }

  /**
   * @param {Status} status
   * @param {Rates} rates
   * @param {string} chosen
   */
  show(status, rates, chosen) {
    const names = status.plugins.map(({ name }) => name);
    const routes = status.routes.filter(({ from }) => names.includes(ownerOf(from)));
    const shape = JSON.stringify([names, routes.map(({ from, to }) => [from, to])]);
    if (shape !== this.#shape) this.#layOut(names, routes);
    this.#shape = shape;
    for (const instance of status.plugins) {
      this.#nodes.get(instance.name)?.setAttribute("class", `node ${toneOf(instance)}`);
      this.#nodes.get(instance.name)?.setAttribute("aria-pressed", `${instance.name === chosen}`);
    }
    for (const { element, label, routes } of this.#edges) {
      const [rate, drops] = ["", " dropped"].map((what) =>
        routes.reduce((sum, { from, to }) => sum + rates.of(`${from} ${to}${what}`), 0),
      );
      element.setAttribute("class", `edge ${drops ? "dropping" : rate ? "busy" : ""}`);
      setText(label, rate ? formatRate(rate) : "");
      if (drops)
        label.append(
          svg("tspan", { x: label.getAttribute("x") ?? 0, dy: 13 }, `−${formatRate(drops)}`),
        );
    }
  }

  /**
   * @param {string[]} names
   * @param {Route[]} routes
   */
  #layOut(names, routes) {
    const graph = new dagre.graphlib.Graph();
    graph.setGraph({
      rankdir: "LR",
      nodesep: 46,
      ranksep: 20,
      edgesep: 30,
      marginx: 6,
      marginy: 10,
    });
    // The library keeps nodes in plain objects, so it is given numbers and not users' names.
    const id = (/** @type {string} */ port) => `n${names.indexOf(ownerOf(port))}`;
    for (const name of names) graph.setNode(id(name), { width: 40 + name.length * 9, height: 34 });
    const order = outwards(names, routes).map(id);
    for (const route of routes) {
      const [near, far] = [id(route.from), id(route.to)].sort(
        (a, b) => order.indexOf(a) - order.indexOf(b),
      );
      const others = graph.edge(near, far)?.routes ?? [];
      graph.setEdge(near, far, {
        width: 30,
        height: 14,
        labelpos: "c",
        routes: [...others, route],
      });
    }
    dagre.layout(graph);

    this.#edges = graph.edges().map((/** @type {{v: string, w: string}} */ key) => {
      /** @type {Point & {points: Point[], routes: Route[]}} */
      const { x, y, points, routes } = graph.edge(key);
      const heads = [
        ...(routes.some(({ to }) => id(to) === key.w) ? [arrowhead(points)] : []),
        ...(routes.some(({ to }) => id(to) === key.v) ? [arrowhead([...points].reverse())] : []),
      ];
      const label = svg("text", { x, y });
      const title = svg("title", {}, routes.map(({ from, to }) => `${from} → ${to}`).join("\n"));
      const element = svg("g", {}, title, svg("path", { d: curve(points) }), ...heads, label);
      element.onclick = () => this.choose(ownerOf(routes[0].from), routes[0].from);
      return { element, label, routes };
    });
    this.#nodes.clear();
    for (const name of names) {
      const { x, y, width, height } = graph.node(id(name));
      const element = svg(
        "g",
        { transform: `translate(${x} ${y})`, role: "button", tabindex: 0, "data-name": name },
        svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: 9 }),
        svg("circle", { cx: 14 - width / 2, r: 4.5 }),
        svg("text", { x: 8 }, name),
      );
      element.onclick = () => this.choose(name);
      element.onkeydown = ({ key }) => void (key === "Enter" && this.choose(name));
      this.#nodes.set(name, element);
    }
    byId("graph").setAttribute(
      "viewBox",
      `0 0 ${Math.max(graph.graph().width, 600)} ${graph.graph().height}`,
    );
    byId("graph").replaceChildren(
      ...this.#edges.map(({ element }) => element),
      ...this.#nodes.values(),
    );
  }
}
