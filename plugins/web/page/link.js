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
    /** @type {Update | null} */
    let waiting = null;
    let pause = 0;
    // Drawing is kept apart from receiving, and takes a fifth of the time at most. A slow device
    // then skips messages; if it fell behind instead, its joystick would be refused as lagging.
    const draw = () => {
      const [news, began] = [waiting, performance.now()];
      waiting = null;
      if (news) onUpdate(news);
      // This forces the layout, so that its cost is counted too.
      void document.body.offsetHeight;
      pause = Math.min(1000, 4 * (performance.now() - began));
    };
    const gather = (/** @type {Update} */ news) => {
      if (!waiting) setTimeout(draw, pause);
      const all = [...(waiting?.messages ?? []), ...news.messages];
      waiting = {
        ...waiting,
        ...news,
        messages: [...new Map(all.map((m) => [m.port, m])).values()],
      };
    };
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
        gather(update);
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
