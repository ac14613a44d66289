// The tab that asks what proposed conditions would do.

import { request, sessionPath } from "./api.js";
import { ANGLE, Chart, legendItem } from "./chart.js";
import { conditionFields } from "./dialogs.js";
import { el, icon } from "./dom.js";
import { CHANNEL_TONES } from "./force.js";
import { form } from "./form.js";
import { SIGMAS, channelName, clock, decimals, fixed, short, uncertain } from "./format.js";
import { facts } from "./frame.js";
import { rangeOf } from "./scale.js";

const CHANNELS = ["fx", "fy", "fz"];

function figures(prediction, limit) {
  const text = ({ value, std }, unit) => `${uncertain(value, std)} ${unit}`;
  const feed = prediction.max_feed_per_tooth_mm;
  const digits = decimals(feed, 3);
  const highest =
    feed == null ? "none" : fixed(Math.floor(feed * 10 ** digits) / 10 ** digits, digits, "mm/tooth"); // never rounded up
  return facts([
    ["Peak force", text(prediction.peak_force_n, "N")],
    ["Peak torque", text(prediction.peak_torque_nm, "N m")],
    ["Mean torque", text(prediction.mean_torque_nm, "N m")],
    ["Mean power", text(prediction.mean_power_w, "W")],
    ...(limit ? [[`Highest feed under ${short(limit)} N`, highest]] : []),
  ]);
}

export function predictTab(feed, { signal }) {
  const lines = CHANNELS.map((name, i) => ({
    label: channelName(name),
    tone: CHANNEL_TONES[i],
    dash: [undefined, [7, 3], [2, 3]][i],
  }));
  const [legend, result] = [el("div.legend"), el("div.prediction", { "data-field": "prediction" })];
  const chart = new Chart({ title: "Force", unit: `N, ± ${SIGMAS}σ`, x: ANGLE, lines, signal, legend });
  function clear() {
    chart.set({
      empty: "Empty fields stay as in the present cut. This is advice only: Chipwatch commands no machine.",
    });
    result.replaceChildren();
    legend.replaceChildren();
  }

  async function submit(values) {
    clear();
    const prediction = await request("POST", `${sessionPath(feed.id)}/predict`, values);
    const { angle_deg: x, force_n: forces, force_std_n: stds, warnings } = prediction;
    const edge = (name, sign) => forces[name].map((force, i) => force + sign * SIGMAS * stds[name][i]);
    const present = CHANNELS.filter((name) => forces[name]);
    const bands = present.map((name, i) => ({
      tone: CHANNEL_TONES[i],
      low: edge(name, -1),
      high: edge(name, 1),
    }));
    const range = rangeOf(bands.flatMap(({ low, high }) => [...low, ...high]));
    chart.set({ x, values: CHANNELS.map((name) => forces[name] ?? x.map(() => null)), bands, range });
    legend.replaceChildren(...lines.slice(0, present.length).map(legendItem));
    result.replaceChildren(
      figures(prediction, values.peak_limit_n),
      ...warnings.map(({ message }) => el("p.caution", { "data-tone": "warning" }, icon("warning"), message)),
      el("p.muted", {}, `Advice only, for the tool as it was at ${clock(feed.estimate.time_s)}.`),
    );
  }
  const fields = [
    ...conditionFields(feed.info.cut),
    { name: "peak_limit_n", label: "Peak limit", unit: "N", hint: "none" },
  ];
  const question = form({ groups: [{ fields }], action: "Predict", submit });
  question.addEventListener("input", clear); // an answer must not stand beside another question
  let cut = null;
  function update() {
    if (cut === JSON.stringify(feed.info.cut)) return;
    cut = JSON.stringify(feed.info.cut);
    clear(); // the empty fields mean something else now
    for (const { name, hint } of conditionFields(feed.info.cut))
      if (hint) question.elements[name].placeholder = hint;
  }
  return { node: el("div.predict", {}, question, el("div.answer", {}, result, chart.node)), update };
}
