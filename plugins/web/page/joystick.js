// Drives while a finger, the mouse or a key is held. Anything that interrupts that lets go.

import { byId } from "./dom.js";

/** @import {Link} from "./link.js" */

const REPEAT_MS = 100;
/** @type {Record<string, [number, number]>} */
const KEYS = {
  ArrowUp: [0, 1],
  KeyW: [0, 1],
  ArrowDown: [0, -1],
  KeyS: [0, -1],
  ArrowLeft: [-1, 0],
  KeyA: [-1, 0],
  ArrowRight: [1, 0],
  KeyD: [1, 0],
};

export class Joystick {
  #enabled = false;
  /** @type {Set<string>} */
  #keys = new Set();
  /** @type {{id: number, x: number, y: number} | null} */
  #pointer = null;
  #repeat = 0;

  /** @param {Link} link */
  constructor(link) {
    this.link = link;
    const pad = byId("pad");
    const follow = (/** @type {PointerEvent} */ { pointerId, clientX, clientY }) => {
      const { left, top, width } = pad.getBoundingClientRect();
      const [x, y] = [
        (clientX - left - width / 2) / (width * 0.32),
        (top + width / 2 - clientY) / (width * 0.32),
      ];
      const reach = Math.max(1, Math.hypot(x, y));
      this.#pointer = { id: pointerId, x: x / reach, y: y / reach };
      this.#changed();
    };
    pad.onpointerdown = (event) => {
      if (!this.#enabled || event.button !== 0) return;
      pad.setPointerCapture(event.pointerId);
      follow(event);
    };
    pad.onpointermove = (event) => void (event.pointerId === this.#pointer?.id && follow(event));
    pad.onpointerup = pad.onpointercancel = pad.onlostpointercapture = () => this.letGo();
    addEventListener("keydown", (event) => {
      // With a modifier down, the browser may never report the key's release.
      if (event.ctrlKey || event.metaKey || event.altKey) return this.letGo();
      if (!this.#enabled || !(event.code in KEYS)) return;
      event.preventDefault();
      // A key that is still held after a stop has to be pressed again.
      if (!event.repeat) this.#keys.add(event.code);
      this.#changed();
    });
    addEventListener("keyup", ({ code }) => this.#keys.delete(code) && this.#changed());
    for (const type of ["blur", "pagehide", "contextmenu"])
      addEventListener(type, () => this.letGo());
    document.addEventListener("visibilitychange", () => this.letGo());
  }

  /** @param {boolean} enabled */
  enable(enabled) {
    this.#enabled = enabled;
    byId("pad").classList.toggle("disabled", !enabled);
    if (!enabled) this.letGo();
  }

  letGo() {
    this.#pointer = null;
    this.#keys.clear();
    this.#changed();
  }

  #position() {
    const sum = (/** @type {number} */ axis) =>
      Math.sign([...this.#keys].reduce((total, code) => total + KEYS[code][axis], 0));
    return { x: this.#pointer?.x ?? sum(0), y: this.#pointer?.y ?? sum(1) };
  }

  #changed() {
    const { x, y } = this.#position();
    byId("knob").style.translate = `${x * 85}% ${-y * 85}%`;
    const held = this.#pointer !== null || this.#keys.size > 0;
    const send = () => this.link.send({ drive: { ...this.#position(), seen: this.link.seen } });
    if (held && !this.#repeat) {
      this.#repeat = setInterval(send, REPEAT_MS);
      send();
    } else if (!held && this.#repeat) {
      clearInterval(this.#repeat);
      this.#repeat = 0;
      this.link.send("let_go");
    }
  }
}
