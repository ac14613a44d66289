// The force as it was measured, over time. It needs no lock, so it shows whether the wiring is right.
// Its tab also has the dynamometer's response.

import { ServiceError, get, sessionPath } from "./api.js";
import { Chart, TIME, legendItem } from "./chart.js";
import { el, fill, repeat } from "./dom.js";
import { CHANNEL_TONES } from "./force.js";
import { channelName, sentence } from "./format.js";
import { responseChart } from "./response.js";
import { rangeOf } from "./scale.js";

const POLL_MS = 300;
const REVOLUTIONS = 4;

/** `show` takes {time_s, force_n}, or null and the text to show instead. */
export function signalChart(frame, signal, unit, extra) {
  const channels = frame === "edge" ? ["ft", "fr", "fz"] : ["fx", "fy", "fz"];
  const lines = channels.map((name, i) => ({
    label: channelName(name),
    tone: CHANNEL_TONES[i],
    width: 1,
    alpha: 0.8,
  }));
  const keys = el("span.legend");
  const legend = el("div.legend", {}, keys, extra);
  const outlines = [...lines.map((line) => ({ ...line, label: null })), ...lines];
  const chart = new Chart({ title: "Measured force", unit, x: TIME, lines: outlines, signal, legend });
  function show(data, empty, marks) {
    // A time that comes twice has a stretch's lowest and highest value. As bands, no channel hides another.
    const times = data?.time_s ?? [];
    const firsts = [...times.keys()].filter((i) => times[i] !== times[i - 1]);
    const bands = channels.map((name, n) => {
      const force = data?.force_n[name] ?? [];
      return {
        tone: CHANNEL_TONES[n],
        low: firsts.map((i) => force[i] ?? null),
        high: firsts.map((i) => force[times[i + 1] === times[i] ? i + 1 : i] ?? null),
      };
    });
    const values = [...bands.map(({ low }) => low), ...bands.map(({ high }) => high)];
    chart.set({ x: firsts.map((i) => times[i]), values, bands, range: rangeOf(values.flat()), empty, marks });
    fill(keys, Object.keys(data?.force_n ?? {}).length, (n) => lines.slice(0, n).map(legendItem));
  }
  return { node: chart.node, show };
}

/** Asks only while it is on show. */
export function liveSignal(feed, { signal }) {
  const spans = { "30 s": () => 30, "5 s": () => 5 };
  spans[`${REVOLUTIONS} revolutions`] = () => Math.min((60 * REVOLUTIONS) / feed.info.cut.spindle_rpm, 30);
  const span = el(
    "select.quiet",
    { "aria-label": "Span of the measured force" },
    Object.keys(spans).map((label) => el("option", { selected: label === "5 s" }, label)),
  );
  const { node, show } = signalChart(feed.info.config.signal.frame, signal, "N, as sent", span);
  let shown = null;
  async function poll() {
    const key = `${feed.estimate.index} ${span.value}`;
    if (!node.isConnected || document.hidden || feed.problem || key === shown) return;
    try {
      const data = await get(`${sessionPath(feed.id)}/signal?seconds=${spans[span.value]()}`);
      if (!signal.aborted) show(data, data ? "No sample is a number." : "It shows once samples arrive.");
      shown = key;
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      show(null, sentence(error.message));
    }
  }
  show(null, "No data yet.");
  queueMicrotask(() => repeat(poll, POLL_MS, signal));
  return node;
}

export function signalTab(feed, context) {
  const response = responseChart(context.signal);
  let shown = null;
  function update() {
    const content = [
      feed.estimate.dynamometer,
      (feed.info.config.tool.teeth * feed.info.cut.spindle_rpm) / 60,
    ];
    if (shown !== (shown = JSON.stringify(content))) response.show(...content);
  }
  const rings = feed.info.config.signal.frame === "machine" && response.node;
  return { node: el("div.signal", {}, liveSignal(feed, context), rings), update };
}
