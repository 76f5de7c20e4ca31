// Pictures of the base, the gripper and the modules, and the blackboard's table.

import { byId, setRows, setText, svg } from "./dom.js";

/** @import {BoardRow} from "./link.js" */
/** @typedef {{x: number, y: number}} Point */

const MAX_TRAIL = 2000;
/** @type {Point[]} */
const trail = [];

/**
 * The middle of some points, and the larger side of the box around them.
 * @param {Point[]} points
 */
function frame(points) {
  const [xs, ys] = [points.map(({ x }) => x), points.map(({ y }) => y)];
  const [left, right, low, high] = [
    Math.min(...xs),
    Math.max(...xs),
    Math.min(...ys),
    Math.max(...ys),
  ];
  return { x: (left + right) / 2, y: (low + high) / 2, width: right - left, height: high - low };
}

/** The odometry's x points up the screen, as the joystick's forward does. @param {any} odometry */
export function showBase(odometry) {
  const { position, orientation: q } = odometry.pose.pose;
  const here = { x: -position.y, y: -position.x };
  if (!Number.isFinite(here.x + here.y)) return;
  const last = trail.at(-1);
  if (!last || Math.hypot(here.x - last.x, here.y - last.y) > 0.01) trail.push(here);
  trail.splice(0, trail.length - MAX_TRAIL);
  const box = frame(trail);
  const span = Math.max(1.5, box.width * 1.3, box.height * 1.3);
  const place = (/** @type {Point} */ { x, y }) => [
    ((x - box.x) / span) * 200,
    ((y - box.y) / span) * 200,
  ];
  const step = 10 ** Math.ceil(Math.log10(span / 4)) / 4;
  const grid = Array.from({ length: 19 }, (_, index) => {
    const [x, y] = [box.x, box.y].map((middle) => (Math.round(middle / step) + index - 9) * step);
    const [column, row] = place({ x, y });
    return `M${column},-100V100M-100,${row}H100`;
  });
  const heading =
    (Math.atan2(2 * (q.w * q.z + q.x * q.y), 1 - 2 * (q.y ** 2 + q.z ** 2)) * 180) / Math.PI;
  byId("base").hidden = false;
  byId("path").replaceChildren(
    svg("path", { class: "grid", d: grid.join("") }),
    svg("polyline", { class: "trail", points: [...trail, here].map(place).join(" ") }),
    svg("polygon", {
      class: "solid",
      points: "0,-11 8,9 0,4 -8,9",
      transform: `translate(${place(here)}) rotate(${-heading || 0})`,
    }),
  );
  const fixed = (/** @type {number} */ value) => (Math.round(value * 100) / 100 + 0).toFixed(2);
  setText(
    byId("pose"),
    `x ${fixed(position.x)} m, y ${fixed(position.y)} m, ${Math.round(heading)}°`,
  );
}

/** @param {any} joints */
export function showGripper({ name, position, effort }) {
  const opening = Number(position[0]);
  if (name.length !== 1 || !Number.isFinite(opening)) return;
  const half = Math.min(Math.max(opening, 0) * 500, 80);
  byId("gripper").hidden = false;
  byId("hand").replaceChildren(
    svg("rect", { class: "solid", x: -62, y: 16, width: 124, height: 7, rx: 3 }),
    ...[-half - 12, half].map((x) =>
      svg("rect", { class: "body", x, y: -22, width: 12, height: 38, rx: 3 }),
    ),
  );
  setText(
    byId("grip"),
    `${name[0]}: ${(opening * 1000).toFixed(0)} mm open, ${Number(effort[0] ?? 0).toFixed(1)} N`,
  );
}

/** Modules that have no place are lined up below those that do. @param {any} topology */
export function showModules({ modules, links, problems }) {
  /** @type {(module: any) => Point[]} */
  const outline = ({ placement }) =>
    placement.outline.map((/** @type {Point} */ p) => ({ x: p.x * 1000, y: -p.y * 1000 }));
  const floor =
    Math.max(0, ...modules.flatMap(outline).map((/** @type {Point} */ { y }) => y)) + 30;
  let loose = 0;
  /** @type {{id: number, corners: Point[], placed: boolean}[]} */
  const shapes = modules.map((/** @type {any} */ module) => {
    if (outline(module).length > 2)
      return { id: module.id, corners: outline(module), placed: true };
    const [x, y] = [(loose % 12) * 60, floor + Math.floor(loose++ / 12) * 60];
    const corners = [
      [0, 0],
      [50, 0],
      [50, 50],
      [0, 50],
    ].map(([dx, dy]) => ({ x: x + dx, y: y + dy }));
    return { id: module.id, corners, placed: false };
  });
  const box = frame([{ x: 0, y: 0 }, ...shapes.flatMap(({ corners }) => corners)]);
  const [width, height] = [box.width + 30, box.height + 30];
  byId("modrob").hidden = false;
  byId("modules").setAttribute(
    "viewBox",
    `${box.x - width / 2} ${box.y - height / 2} ${width} ${height}`,
  );
  byId("modules").replaceChildren(
    ...shapes.flatMap(({ id, corners, placed }) => [
      svg("polygon", {
        class: placed ? "body" : "body unplaced",
        points: corners.map(({ x, y }) => [x, y]).join(" "),
      }),
      svg("text", { x: frame(corners).x, y: frame(corners).y, "font-size": 14 }, `${id}`),
    ]),
  );
  setText(
    byId("modules-note"),
    problems[0]?.text ?? `${modules.length} modules, ${links.length} links`,
  );
}

/** @param {BoardRow[]} rows */
export function showBoard(rows) {
  byId("blackboard").hidden = false;
  const cells = (/** @type {BoardRow} */ { name, rostype, time, text }) => ({
    cells: [name, text, `${rostype}, ${new Date(time * 1000).toLocaleTimeString()}`],
  });
  setRows(byId("board"), rows.length ? rows.map(cells) : [{ cells: ["", "It is empty.", ""] }]);
}
