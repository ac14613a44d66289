// The resultant force in the cutting plane over the tool angle, which runs clockwise from the top.

import { svg } from "./dom.js";
import { short } from "./format.js";

const RADIUS = 100;

function at(degrees, radius) {
  const angle = (degrees * Math.PI) / 180;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)].map((value) => value.toFixed(1));
}

function resultant(forces) {
  const [first, second] = Object.values(forces);
  return first.map((value, i) => Math.hypot(value, second[i]));
}

/** Up to six round steps that reach `peak`. */
function rings(peak) {
  const decade = 10 ** Math.floor(Math.log10(peak / 6));
  const step = [1, 2, 2.5, 5, 10].map((factor) => factor * decade).find((size) => 6 * size >= peak);
  return Array.from({ length: Math.ceil(peak / step) }, (_, i) => (i + 1) * step);
}

export function polarPlot({ angle_deg: angles, measured_n, predicted_n }) {
  const curves = { measured: resultant(measured_n), predicted: resultant(predicted_n) };
  const levels = rings(Math.max(...curves.measured, ...curves.predicted, 1e-3));
  const radius = (force) => (RADIUS * force) / levels.at(-1);
  const text = ([x, y], content) => svg("text", { x, y }, content);
  return svg(
    "svg",
    {
      class: "polar",
      viewBox: "-142 -122 284 244",
      role: "img",
      "aria-label": "Resultant force over the tool angle",
    },
    levels.map((level) => svg("circle", { r: radius(level) })),
    [0, 30, 60, 90, 120, 150].map((angle) =>
      svg("path", { d: `M${at(angle, RADIUS)}L${at(angle + 180, RADIUS)}` }),
    ),
    Object.entries(curves).map(([name, forces]) =>
      svg("polygon", {
        class: name,
        points: angles.map((angle, i) => at(angle, radius(forces[i]))).join(" "),
      }),
    ),
    [0, 90, 180, 270].map((angle) => text(at(angle, angle % 180 ? 122 : 112), `${angle}°`)),
    text(at(45, 124), `${short(levels.at(-1))} N`),
  );
}
