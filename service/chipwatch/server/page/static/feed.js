// One session, kept up to date. The socket brings estimates and events. A poll brings the cut and the age of the
// last sample, and notices a connection that has died without closing.

import { ServiceError, get, sessionPath, subscribe } from "./api.js";
import { repeat } from "./dom.js";
import { isBroken, stateOf } from "./reading.js";
import { LOADED_POINTS, Trace } from "./trace.js";

const POLL_MS = 1000;
const SILENT_POLLS = 10; // with estimates published but none pushed, before the socket is given up
export const MAX_EVENTS = 200;

export class Feed {
  info = null;
  estimate = null;
  events = [];
  trace = new Trace();
  missing = false; // there is no such session
  problem = null; // why the service cannot be read
  revision = 0; // grows with each change to the trace or the events

  #socket = null;
  #pushedIndex = 0;
  #silentPolls = 0;
  #sampledAt = null; // on the page's own clock, which may differ from the service's
  #loaded = null; // the trace that has its history

  constructor(id, signal) {
    this.id = id;
    this.signal = signal;
    signal.addEventListener("abort", () => this.#drop());
    repeat(() => this.#poll(), POLL_MS, signal);
  }

  get state() {
    const ageS = this.#sampledAt == null ? null : (performance.now() - this.#sampledAt) / 1000;
    return stateOf(this.info, this.estimate, ageS, this.problem);
  }

  get broken() {
    return isBroken(this.info, this.events);
  }

  setSpan(spanS) {
    this.trace = new Trace(spanS);
    this.#loadHistory();
  }

  async #poll() {
    try {
      if (this.missing && !(await get("v1/sessions")).items.some(({ id }) => id === this.id)) return;
      const info = await get(sessionPath(this.id));
      if (this.signal.aborted) return;
      this.#takeInfo(info);
      if (!this.#socket) this.#connect();
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      this.#fail(error);
    }
  }

  #takeInfo(info) {
    if (info.created_at !== this.info?.created_at) {
      this.#drop(); // another session under the same id
      [this.events, this.trace] = [[], new Trace()];
    }
    [this.info, this.missing] = [info, false];
    if (!this.#socket || info.estimate.index >= this.estimate.index) {
      this.estimate = info.estimate;
      this.#sampledAt =
        info.last_sample_age_s == null ? null : performance.now() - 1000 * info.last_sample_age_s;
    }
    const interval = Math.ceil(info.config.publish_interval_s * info.config.signal.sample_rate_hz);
    const behind =
      info.next_index - this.#pushedIndex > interval || info.event_count > (this.events.at(-1)?.seq ?? 0);
    if (this.#socket && behind && ++this.#silentPolls > SILENT_POLLS) this.#drop();
    if (this.#socket?.readyState === WebSocket.OPEN && this.#loaded !== this.trace) this.#loadHistory();
  }

  #connect() {
    // A crash may have taken back the newest events, so all of them are fetched anew.
    const after = Math.max(this.info.event_count - MAX_EVENTS, 0);
    const socket = (this.#socket = subscribe(this.id, after));
    [this.#pushedIndex, this.#silentPolls] = [0, 0];
    socket.onopen = () => {
      this.events = this.events.filter(({ seq }) => seq <= this.info.event_count);
      this.setSpan(this.trace.spanS);
      // A refusal comes just after the socket opens, so opening proves little where an estimate is due.
      if (!this.info.next_index) this.problem = null;
    };
    socket.onmessage = ({ data }) => this.#takeMessage(JSON.parse(data));
    socket.onclose = () => this.#fail({ message: "the connection to the service is lost" });
  }

  #takeMessage(message) {
    if (message.type === "error") return this.#fail(message);
    [this.problem, this.#silentPolls] = [null, 0];
    if (message.type === "event") {
      this.events = [...this.events.filter(({ seq }) => seq < message.seq), message].slice(-MAX_EVENTS);
    } else if (message.type === "estimate") {
      if (message.index > this.estimate.index) this.#sampledAt = performance.now();
      // A poll may be ahead of the socket; only the socket's own step back is one of the session.
      if (message.index > this.estimate.index || message.index < this.#pushedIndex) this.estimate = message;
      this.#pushedIndex = message.index;
      this.trace.add(message);
    }
    this.revision++;
  }

  async #loadHistory() {
    const trace = (this.#loaded = this.trace);
    const start = Math.max(
      Math.floor(this.estimate.index - trace.spanS * this.info.config.signal.sample_rate_hz),
      0,
    );
    trace.loading = true;
    try {
      trace.load(
        (await get(`${sessionPath(this.id)}/history?start=${start}&max_points=${LOADED_POINTS}`)).items,
      );
      if (this.estimate.index > (trace.points.at(-1)?.index ?? 0)) trace.add(this.estimate);
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      this.#loaded = null; // the next poll tries again
    } finally {
      trace.loading = false;
      this.revision++;
    }
  }

  #fail({ code, message }) {
    this.#drop();
    this.missing ||= code === "session_not_found" || code === "session_deleted";
    this.problem = this.missing ? null : message;
  }

  #drop() {
    const socket = this.#socket;
    this.#socket = null;
    if (!socket) return;
    socket.onmessage = socket.onclose = null;
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
  }
}
