// Swaps, reloads and faults, found by comparing each status with the one before.

import { byId, setRows } from "./dom.js";
import { toneOf } from "./rates.js";

/** @import {Row} from "./dom.js" */
/** @import {Status} from "./rates.js" */

const MAX_LINES = 100;
/** @type {Row[]} */
let lines = [];

/**
 * @param {string} text
 * @param {string} tone
 */
export function note(text, tone = "") {
  lines = [{ cells: [new Date().toLocaleTimeString(), text], tone }, ...lines].slice(0, MAX_LINES);
  setRows(byId("events"), lines);
}

/**
 * @param {Status} before
 * @param {Status} after
 */
export function noteChanges(before, after) {
  if (+after.uptime_ns < +before.uptime_ns) return note("The broker has started again", "warn");
  for (const now of after.plugins) {
    const then = before.plugins.find(({ name }) => name === now.name);
    if (!then) continue;
    if (now.swaps > then.swaps) note(`${now.name} was swapped to build ${now.build.slice(0, 12)}`);
    if (now.last_fault && now.last_fault !== then.last_fault)
      note(`${now.name} failed: ${now.last_fault}`, "bad");
    if (now.restarts > then.restarts) note(`${now.name} was restarted`, "warn");
    if (now.state !== then.state || now.health !== then.health) {
      note(`${now.name} is ${now.state}${now.health && `: ${now.health}`}`, toneOf(now));
    }
  }
  const [old, current] = [before, after].map(({ plugins, routes }) => [
    ...plugins.map(({ name }) => name),
    ...routes.map(({ from, to }) => `${from} → ${to}`),
  ]);
  for (const added of current.filter((item) => !old.includes(item)))
    note(`A reload added ${added}`);
  for (const gone of old.filter((item) => !current.includes(item)))
    note(`A reload removed ${gone}`);
}
