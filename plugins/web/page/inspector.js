// One instance's ports, one port's messages, and a plot of one field.

import { byId, setRows, setText } from "./dom.js";
import { formatRate, toneOf } from "./rates.js";

/** @import {Shown} from "./link.js" */
/** @import {Rates, Status} from "./rates.js" */

const MAX_FIELDS = 200;
const PLOT_SECONDS = 30;
const PLOT_HEIGHT = 130;

/**
 * @param {any} value
 * @param {string} path
 * @returns {[string, unknown][]}
 */
function leaves(value, path = "") {
  if (value === null || typeof value !== "object") return [[path, value]];
  const entries = Object.entries(value).slice(0, MAX_FIELDS);
  return entries.flatMap(([key, inner]) => leaves(inner, path ? `${path}.${key}` : key));
}

/** @param {unknown} value */
const isNumeric = (value) => typeof value !== "string" || /^-?\d+$/.test(value);

export class Inspector {
  instance = "";
  /** The port that was clicked, and the outputs whose messages it carries. */
  port = "";
  /** @type {string[]} */
  sources = [];
  #field = "";
  /** @type {Shown | null} */
  #latest = null;
  /** @type {[number, number][]} */
  #points = [];
  /** @type {any} */
  #plot = null;

  /** @param {(instance: string, port?: string) => void} choose */
  constructor(choose) {
    this.choose = choose;
  }

  /**
   * @param {string} instance
   * @param {string} port
   */
  select(instance, port) {
    if (port !== this.port) this.#plotField("", null);
    [this.instance, this.port] = [instance, port];
  }

  /**
   * @param {Status} status
   * @param {Rates} rates
   */
  show(status, rates) {
    const instance = status.plugins.find(({ name }) => name === this.instance);
    const feeds = (/** @type {string} */ port) => status.routes.filter(({ to }) => to === port);
    const isOutput = instance?.ports.some(
      (p) => p.output && `${this.instance}.${p.name}` === this.port,
    );
    this.sources = isOutput
      ? [this.port]
      : feeds(this.port)
          .map(({ from }) => from)
          .slice(0, 8);
    if (!instance) return;
    const { name, plugin, run, build, state, health, counters, ports } = instance;
    setText(byId("chosen"), name);
    setText(byId("about"), `${plugin} · ${state} · ${run} · build ${build.slice(0, 12)}`);
    setText(byId("trouble"), health);
    byId("trouble").className = toneOf(instance);
    const counted = counters.filter(({ count }) => +count > 0);
    setText(byId("counters"), counted.map(({ name, count }) => `${name} ${count}`).join(" · "));
    const rows = ports.map(({ name: own, output, message }) => {
      const port = `${name}.${own}`;
      const incoming = feeds(port).reduce((sum, { from }) => sum + rates.of(`${from} ${port}`), 0);
      const dropped = feeds(port).reduce((sum, route) => sum + +route.dropped, 0);
      const rate = `${formatRate(output ? rates.of(port) : incoming)}/s`;
      return {
        cells: [
          `${output ? "→" : "←"} ${own}`,
          message || "any type",
          dropped ? `${dropped} dropped, ${rate}` : rate,
        ],
        pressed: port === this.port,
        click: () => this.choose(name, port),
      };
    });
    setRows(byId("ports"), rows, "button");
    if (!this.#latest) {
      const waiting = this.sources.length ? "No message yet." : "Nothing is routed to this input.";
      setText(byId("message"), this.port ? waiting : "Click a port to see its messages.");
    }
  }

  /** @param {Shown} shown */
  take(shown) {
    if (!this.sources.includes(shown.port)) return;
    this.#latest = shown;
    const note =
      shown.error ?? (this.#field ? `plotting ${this.#field}` : "click a number to plot it");
    setText(byId("message"), `${shown.port}, message ${shown.sequence}: ${note}`);
    const fields = leaves(shown.message ?? {}).slice(0, MAX_FIELDS);
    const rows = fields.map(([path, value]) => ({
      cells: [path, "", typeof value === "number" && value % 1 ? value.toPrecision(5) : `${value}`],
      pressed: path === this.#field,
      click: isNumeric(value)
        ? () => this.#plotField(path === this.#field ? "" : path, this.#latest)
        : undefined,
    }));
    setRows(byId("fields"), rows, "button");
    const plotted = fields.find(([path]) => path === this.#field);
    if (!plotted || !this.#plot) return;
    const kept = this.#points.filter(
      ([time]) => time < shown.time && time > shown.time - PLOT_SECONDS,
    );
    this.#points = [...kept, [shown.time, Number(plotted[1])]];
    const width = byId("plot").clientWidth;
    if (width !== this.#plot.width) this.#plot.setSize({ width, height: PLOT_HEIGHT });
    this.#plot.setData([
      this.#points.map(([time]) => time - shown.time),
      this.#points.map(([, y]) => y),
    ]);
  }

  /**
   * @param {string} field
   * @param {Shown | null} latest
   */
  #plotField(field, latest) {
    this.#plot?.destroy();
    [this.#field, this.#latest, this.#points, this.#plot] = [field, latest, [], null];
    if (field) {
      const axis = {
        stroke: "#7d8aa3",
        grid: { stroke: "#7d8aa333", width: 1 },
        ticks: { show: false },
      };
      const seconds = (/** @type {unknown} */ _, /** @type {number[]} */ ticks) =>
        ticks.map((t) => `${t} s`);
      const options = {
        width: byId("plot").clientWidth,
        height: PLOT_HEIGHT,
        legend: { show: false },
        cursor: { show: false },
        scales: { x: { time: false } },
        axes: [{ ...axis, size: 26, values: seconds }, axis],
        series: [{}, { stroke: "#3b82f6", width: 2 }],
      };
      this.#plot = new uPlot(options, [[], []], byId("plot"));
    }
    if (latest) this.take(latest);
    else setRows(byId("fields"), []);
  }
}
