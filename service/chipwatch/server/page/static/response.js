// The dynamometer's response: what it shows of a force at each frequency, from the modes found in the cut.

import { Chart, legendItem } from "./chart.js";
import { el } from "./dom.js";
import { CHANNEL_TONES } from "./force.js";
import { fixed } from "./format.js";
import { rangeOf } from "./scale.js";

const POINTS = 600;
const FREQUENCY = {
  incrs: [1, 10, 100, 1000, 10_000].flatMap((decade) => [decade, 2 * decade, 5 * decade]),
  space: 70,
  label: (hz) => fixed(hz, 0, "Hz"),
};

/** |H| for H = 1 - Σ share + Σ share / (1 - r² + 2 i damping r), where r = hz / frequency_hz. */
export function gain(modes, hz) {
  let [real, imaginary] = [1, 0];
  for (const { frequency_hz, damping_ratio, share } of modes) {
    const r = hz / frequency_hz;
    const [a, b] = [1 - r * r, 2 * damping_ratio * r];
    real += (share * a) / (a * a + b * b) - share;
    imaginary -= (share * b) / (a * a + b * b);
  }
  return Math.hypot(real, imaginary);
}

/** `show` takes an estimate's `dynamometer`, and the frequency at which the teeth pass. */
export function responseChart(signal) {
  const lines = ["x", "y"].map((label, i) => ({
    label,
    tone: CHANNEL_TONES[i],
    dash: i ? [7, 3] : undefined,
  }));
  const legend = el("div.legend", {}, lines.map(legendItem));
  const chart = new Chart({
    title: "Dynamometer",
    unit: "shown over true force",
    x: FREQUENCY,
    lines,
    signal,
    legend,
  });
  function show(dynamometer, toothHz) {
    const modes = lines.map(({ label }) => dynamometer?.modes[label] ?? []);
    const peaks = modes.flat().map((mode) => mode.frequency_hz);
    const top = Math.max(1.6 * Math.max(...peaks), 1.2 * toothHz);
    const x = [...Array.from({ length: POINTS + 1 }, (_, i) => (top * i) / POINTS), ...peaks].sort(
      (a, b) => a - b,
    );
    const values = modes.map((each) => x.map((hz) => gain(each, hz)));
    chart.set({
      x,
      values,
      range: peaks.length ? [0, rangeOf([0, ...values.flat()])[1]] : null,
      empty: dynamometer
        ? "No ringing was found: it is taken as rigid."
        : "Not known until a cut is tracked.",
      marks: [{ tone: "muted", x: toothHz, label: "teeth" }],
    });
  }
  return { node: chart.node, show };
}
