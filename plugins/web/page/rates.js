// The broker's status, and rates from its running totals. 64-bit numbers come as strings.

/** @typedef {{name: string, output: boolean, message: string, published: string}} Port */
/** @typedef {{from: string, to: string, published: string, dropped: string}} Route */
/**
 * @typedef {object} Instance
 * @property {string} name
 * @property {string} state
 * @property {string} health
 * @property {string} build
 * @property {string} plugin
 * @property {string} run
 * @property {string} last_fault
 * @property {number} swaps
 * @property {number} restarts
 * @property {Port[]} ports
 * @property {{name: string, count: string}[]} counters
 */
/** @typedef {{latched: boolean, reason: string, by: string, unix_time_ns: string}} Stop */
/** @typedef {{uptime_ns: string, plugins: Instance[], routes: Route[], stop?: Stop}} Status */

const WINDOW = 9;

export class Rates {
  /** @type {{time: number, totals: Map<string, number>}[]} */
  #history = [];

  /** @param {Status} status */
  add(status) {
    const totals = new Map();
    for (const { from, to, published, dropped } of status.routes) {
      totals.set(`${from} ${to}`, +published).set(`${from} ${to} dropped`, +dropped);
    }
    for (const { name, ports } of status.plugins) {
      for (const port of ports) totals.set(`${name}.${port.name}`, +port.published);
    }
    const time = +status.uptime_ns / 1e9;
    const earlier = this.#history.filter((sample) => sample.time < time && sample.time > time - 5);
    this.#history = [...earlier, { time, totals }].slice(-WINDOW);
  }

  /** For `PORT`, `FROM TO` or `FROM TO dropped`, a second. @param {string} key */
  of(key) {
    const samples = this.#history.filter(({ totals }) => totals.has(key));
    if (samples.length < 2) return 0;
    const [first, last] = [samples[0], samples[samples.length - 1]];
    const grown = (last.totals.get(key) ?? 0) - (first.totals.get(key) ?? 0);
    return Math.max(0, grown / (last.time - first.time));
  }
}

/** @param {number} rate */
export const formatRate = (rate) =>
  rate >= 1000 ? `${(rate / 1000).toFixed(1)}k` : `${+rate.toFixed(rate < 9.5 ? 1 : 0)}`;

/** @param {string} port */
export const ownerOf = (port) => port.split(".")[0];

/** @param {Instance} instance */
export const toneOf = ({ state, health }) =>
  state !== "running" ? "bad" : health ? "warn" : "good";
