// Joins the link to the panels.

import { note, noteChanges } from "./activity.js";
import { byId, setText } from "./dom.js";
import { Graph } from "./graph.js";
import { Inspector } from "./inspector.js";
import { Joystick } from "./joystick.js";
import { Link } from "./link.js";
import { Rates, ownerOf } from "./rates.js";
import { showBase, showBoard, showGripper, showModules } from "./views.js";

/** @import {Update} from "./link.js" */
/** @import {Status, Stop} from "./rates.js" */

const STATUS = "broker.status";
/** Longer than it takes to notice a lost link. */
const STOP_DOUBT_MS = 3000;
/**
 * Each shows the table's first output of its type.
 * @type {Record<string, (message: any) => void>}
 */
const VIEWS = {
  "nav_msgs.Odometry": showBase,
  "sensor_msgs.JointState": showGripper,
  "modrob.Topology": showModules,
  "mux.Status": showMux,
};

/** @type {Status | null} */
let status = null;
/** @type {Map<string, (message: any) => void>} */
let views = new Map();
let [instance, online, stopped] = ["", false, false];
/** A mux without `robot_stop` has a stop of its own, beside the broker's. */
let mux = { active: "", stopped: false, locks: /** @type {string[]} */ ([]) };
/** @type {Map<string, import("./link.js").Shown>} */
const latest = new Map();

/** A stop that may have been lost with the link is sent again once that is back. */
let [stopOwed, stopTimer] = [false, 0];

const rates = new Rates();
const link = new Link(update, setOnline);
const joystick = new Joystick(link);
const graph = new Graph(choose);
const inspector = new Inspector(choose);

/**
 * @param {string} name
 * @param {string} port
 */
function choose(name, port = "") {
  inspector.select(name, port);
  render();
  for (const shown of latest.values()) inspector.take(shown);
}

/** @param {boolean} now */
function setOnline(now) {
  if (now !== online) note(now ? "Connected" : "Disconnected", now ? "good" : "bad");
  online = now;
  if (online && stopOwed) stop();
  else clearTimeout(stopTimer);
  render();
}

/** @param {typeof mux} next */
function showMux(next) {
  mux = next;
  showStop();
  render();
}

/** @param {Stop} stop */
function describeStop({ by, unix_time_ns, reason }) {
  const when = +unix_time_ns ? ` at ${new Date(+unix_time_ns / 1e6).toLocaleString()}` : "";
  return `Stopped${by && ` by ${by}`}${when}${reason && `: ${reason}`}`;
}

function showStop() {
  const latch = status?.stop?.latched ? describeStop(status.stop) : "";
  const now = latch !== "" || mux.stopped;
  if (now !== stopped)
    note(now ? "The emergency stop is on" : "The stop was released", now ? "bad" : "");
  stopped = now;
  stopOwed &&= !stopped;
  setText(byId("latch"), latch);
  byId("latch").hidden = !latch;
  const { active, locks } = mux;
  const idle = locks.length ? `locked by ${locks.join(", ")}` : "standing by";
  setText(byId("driver"), stopped ? "stopped" : active ? `${active} is in control` : idle);
}

/** @param {Update} news */
function update(news) {
  instance = news.instance;
  for (const shown of news.messages) {
    latest.set(shown.port, shown);
    inspector.take(shown);
    if (shown.message) views.get(shown.port)?.(shown.message);
    if (shown.port === STATUS && shown.message) takeStatus(shown.message);
  }
  if (news.board) showBoard(news.board);
}

/** @param {Status} next */
function takeStatus(next) {
  if (status) noteChanges(status, next);
  const outputs = next.plugins.flatMap(({ name, ports }) =>
    ports
      .filter(({ output }) => output)
      .map((port) => ({ port: `${name}.${port.name}`, type: port.message })),
  );
  views = new Map(
    Object.entries(VIEWS).flatMap(([type, view]) => {
      const found = outputs.find((output) => output.type === type);
      return found ? [[found.port, view]] : [];
    }),
  );
  const [first] = views.keys();
  if (!status && first) inspector.select(ownerOf(first), first);
  status = next;
  rates.add(next);
  if (![...views.values()].includes(showMux)) mux = { active: "", stopped: false, locks: [] };
  showStop();
  render();
}

/** @returns {[string, string]} */
function health() {
  const ailing = status?.plugins.filter(({ state }) => state !== "running") ?? [];
  if (!online) return ["Disconnected", "bad"];
  if (!status) return ["Waiting for broker.status", "warn"];
  if (stopped) return ["Stopped", "bad"];
  if (ailing.length)
    return [ailing.map(({ name, state }) => `${name} is ${state}`).join(", "), "bad"];
  return [`${status.plugins.length} instances running`, "good"];
}

function render() {
  /** Without a status nothing is known of the routes, and the stop must still be tried. */
  const usable = (/** @type {string} */ port) =>
    online && (status?.routes.some(({ from }) => from === `${instance}.${port}`) ?? true);
  const [text, tone] = health();
  setText(byId("health"), text);
  byId("health").className = `pill ${tone}`;
  document.body.classList.toggle("offline", !online);
  byId("stop").toggleAttribute("disabled", online && !usable("stop"));
  byId("release").hidden = !(stopped && usable("release"));
  joystick.enable(usable("cmd_vel") && !stopped);
  const unrouted = online && !usable("cmd_vel");
  setText(byId("hint"), unrouted ? "The table gives it no route" : "Drag, or use arrow keys");
  if (status) {
    graph.show(status, rates, inspector.instance);
    inspector.show(status, rates);
  }
  const watched = [...new Set([STATUS, ...views.keys(), ...inspector.sources])];
  for (const port of latest.keys()) if (!watched.includes(port)) latest.delete(port);
  link.watch(watched);
}

function stop() {
  link.send("stop");
  stopOwed = true;
  clearTimeout(stopTimer);
  if (online) stopTimer = setTimeout(() => (stopOwed = false), STOP_DOUBT_MS);
  joystick.letGo();
}

// It acts on the press, and for a second finger too, which makes no click.
byId("stop").onpointerdown = stop;
byId("stop").onclick = ({ detail }) => void (detail === 0 && stop());
byId("release").onclick = () => link.send({ release: { seen: link.seen } });
addEventListener("keydown", (event) => {
  if (event.code !== "Space" && event.code !== "Escape") return;
  event.preventDefault();
  // Space would otherwise also press the button that has the focus, which may be Release.
  if (document.activeElement instanceof HTMLElement) document.activeElement.blur();
  if (!event.repeat) stop();
});
// The token is in a cookie by now, and need not stay on the screen.
history.replaceState(null, "", location.pathname);
render();
