// The tab of one revolution: measured against predicted force, the polar plot, and the load per tooth.

import { ServiceError, get, sessionPath } from "./api.js";
import { ANGLE, Chart, legendItem } from "./chart.js";
import { el, fill, repeat, setText } from "./dom.js";
import { channelName, fixed, sentence } from "./format.js";
import { polarPlot } from "./polar.js";
import { rangeOf } from "./scale.js";

const POLL_MS = 500;
const PREDICTED = { tone: "text", dash: [5, 4], width: 1.5 };
export const CHANNEL_TONES = ["live", "radial", "second"];

function toothBars(shares) {
  if (!shares) return el("p.chart-empty", {}, "Not known yet.");
  const full = 1.1 * Math.max(...shares, 1.5 / shares.length);
  return shares.map((share, tooth) => {
    const [bar, even] = [el("span.gauge-bar"), el("i")];
    bar.style.width = `${(100 * Math.max(share, 0)) / full}%`;
    even.style.left = `${100 / shares.length / full}%`;
    return el(
      "div.tooth",
      {},
      el("span.muted", {}, `Tooth ${tooth}`),
      el("span.gauge-track", {}, bar, even),
      el("b", {}, fixed(100 * share, 0, "%")),
    );
  });
}

/** Measured against predicted force over the tool angle. */
export function profileChart(frame, signal) {
  const channels = frame === "edge" ? ["ft", "fr", "fz"] : ["fx", "fy", "fz"];
  const measured = channels.map((name, i) => ({
    label: channelName(name),
    tone: CHANNEL_TONES[i],
    width: 5,
    alpha: 0.55,
  }));
  const lines = [
    ...measured,
    ...measured.map(({ label }) => ({ ...PREDICTED, label: `${label} predicted` })),
  ];
  const legend = el("div.legend");
  const chart = new Chart({
    title: "Force",
    unit: "N, over the tool angle",
    x: ANGLE,
    lines,
    signal,
    legend,
  });
  function show(profile, empty) {
    const present = channels.filter((name) => profile?.measured_n[name]);
    const of = (forces) => channels.map((name) => forces[name] ?? profile.angle_deg.map(() => null));
    const values = profile ? [...of(profile.measured_n), ...of(profile.predicted_n)] : [];
    chart.set({ x: profile?.angle_deg, values, range: rangeOf(values.flat()), empty });
    fill(
      legend,
      present.length,
      (n) => n > 0 && [...measured.slice(0, n), { ...PREDICTED, label: "predicted" }].map(legendItem),
    );
  }
  return { node: chart.node, show };
}

export function forceTab(feed, { signal }) {
  const chart = profileChart(feed.info.config.signal.frame, signal);
  const [polar, teeth] = [el("div.chart-area"), el("div.teeth", { "data-field": "teeth" })];
  const [fit, runout] = [el("span.muted.now"), el("p.muted")];
  const figure = (title, unit, extra, ...content) =>
    el(
      "figure.chart",
      {},
      el("figcaption", {}, el("b", {}, title), el("span.muted", {}, unit), extra),
      content,
    );
  const node = el(
    "div.force",
    {},
    chart.node,
    figure("Resultant", "", fit, polar),
    figure("Load per tooth", "the mark is an even share", null, teeth, runout),
  );

  function show(profile, empty) {
    chart.show(profile, empty);
    polar.replaceChildren(profile ? polarPlot(profile) : el("p.chart-empty", {}, "Not known yet."));
  }

  let shown = null; // what the profile on show rests on
  async function poll() {
    const key = `${feed.estimate.coefficients_index} ${feed.estimate.state} ${JSON.stringify(feed.info.cut)}`;
    if (!node.isConnected || document.hidden || feed.problem || key === shown) return;
    try {
      const profile = await get(`${sessionPath(feed.id)}/profile`);
      if (!signal.aborted) show(profile, "Not known until the tool's angle is found in this cut.");
      shown = key;
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      show(null, sentence(error.message));
      shown = null;
    }
  }
  show(null, "No data yet.");
  queueMicrotask(() => repeat(poll, POLL_MS, signal));

  function update() {
    const { tooth_load, runout_um, r2 } = feed.estimate;
    fill(teeth, tooth_load?.map((share) => Number(share.toFixed(3))) ?? null, toothBars);
    setText(fit, `R² ${fixed(r2, 3)}`);
    setText(runout, `Run-out ${runout_um == null ? "unknown" : fixed(runout_um, 1, "µm")}`);
  }
  return { node, update };
}
