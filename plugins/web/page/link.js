// The WebSocket to the plugin, which comes back by itself.

/** @typedef {{port: string, time: number, sequence: number, message?: any, error?: string}} Shown */
/** @typedef {{name: string, rostype: string, time: number, text: string}} BoardRow */
/** @typedef {{tick: number, instance: string, messages: Shown[], board?: BoardRow[]}} Update */

const RETRY_MS = 500;
/** Updates come twenty times a second, so this much silence is a lost link. */
const SILENCE_MS = 2000;

export class Link {
  /** The tick of the latest update, by which the plugin tells a command that was held up. */
  seen = 0;
  /** @type {WebSocket | null} */
  #socket = null;
  #watched = "[]";

  /**
   * @param {(update: Update) => void} onUpdate
   * @param {(online: boolean) => void} onChange
   */
  constructor(onUpdate, onChange) {
    const connect = () => {
      const socket = new WebSocket(new URL("live", location.href).href.replace(/^http/, "ws"));
      const lost = () => {
        clearTimeout(silence);
        socket.onclose = socket.onmessage = this.#socket = null;
        socket.close();
        onChange(false);
        setTimeout(connect, RETRY_MS);
      };
      let silence = setTimeout(lost, SILENCE_MS * 2);
      socket.onclose = lost;
      socket.onmessage = ({ data }) => {
        clearTimeout(silence);
        silence = setTimeout(lost, SILENCE_MS);
        const update = JSON.parse(data);
        this.seen = update.tick;
        if (!this.#socket) {
          this.#socket = socket;
          this.send({ watch: JSON.parse(this.#watched) });
          onChange(true);
        }
        onUpdate(update);
      };
    };
    connect();
  }

  /** Nothing is kept for later: an old command must not move the robot. @param {unknown} command */
  send(command) {
    this.#socket?.send(JSON.stringify(command));
  }

  /** @param {string[]} ports */
  watch(ports) {
    if (this.#watched === JSON.stringify(ports)) return;
    this.#watched = JSON.stringify(ports);
    this.send({ watch: ports });
  }
}
