// The tab of the tool's engagement: the arc that cuts now, and the path so far with kc along it.

import { el, fill, setText, svg } from "./dom.js";
import { figure, fixed, inUse } from "./format.js";
import { facts } from "./frame.js";
import { leadOf } from "./reading.js";

const SHADES = 5;
const LEAST_RANGE = 0.1; // of kc, so that noise takes no colour
const radians = (degrees) => (degrees * Math.PI) / 180;

/** Seen from above, on the model's axes. An edge's angle runs clockwise from the left of the feed. */
function arcPlot({ entry_deg, exit_deg, feed_direction_deg }) {
  const at = (degrees, radius) =>
    [radius * Math.sin(radians(degrees)), -radius * Math.cos(radians(degrees))].map((value) =>
      value.toFixed(1),
    );
  const arc = `${at(entry_deg, 80)}A80 80 0 0 1 ${at(exit_deg, 80)}`;
  return svg(
    "svg",
    { class: "polar arc", viewBox: "-120 -110 240 220", role: "img", "aria-label": "The engaged arc" },
    svg("circle", { r: 80 }),
    svg("text", { x: 110, y: 0 }, "x"),
    svg("text", { x: 0, y: -100 }, "y"),
    svg(
      "g",
      { transform: `rotate(${-feed_direction_deg})` },
      svg("path", { class: "sector", d: `M0 0L${arc}z` }),
      svg("path", { class: "engaged", d: `M${arc}` }),
      svg("path", { class: "feed", d: "M0 0H56M45 -8L56 0L45 8" }),
    ),
  );
}

/** The mean of sin φ over the stated arc, which is the reference chip over the feed per tooth. */
function chipPerFeed(tool, cut) {
  const corner = tool.corner_radius_mm;
  const below = Math.max(corner - cut.axial_depth_mm, 0);
  const diameter = tool.diameter_mm - 2 * (corner - Math.sqrt(corner ** 2 - below ** 2));
  const [entry, exit] =
    cut.entry_deg == null
      ? [0, Math.acos(Math.max(-1, 1 - (2 * cut.radial_depth_mm) / diameter))]
      : [radians(cut.entry_deg), radians(cut.exit_deg)];
  return (Math.cos(entry) - Math.cos(exit)) / (exit - entry);
}

/**
 * Steps {from, to, kc} in mm. An estimate has no feed, but its reference chip tells the one announced by then.
 * Moves in air are not seen, so a pass starts where the last one ended.
 */
export function travel(points, tool, cut) {
  const perChip = tool.teeth / chipPerFeed(tool, cut) / 60;
  let [position, heading] = [[0, 0], null];
  return points.flatMap((point, i) => {
    heading = point.engagement?.feed_direction_deg ?? heading;
    if (!i || heading == null || point.inAir || points[i - 1].inAir) return [];
    const mmPerS = perChip * point.chipMm * (point.rpm ?? cut.spindle_rpm);
    const [length, angle] = [mmPerS * (point.time_s - points[i - 1].time_s), radians(heading)];
    const from = position;
    position = [from[0] + length * Math.cos(angle), from[1] + length * Math.sin(angle)];
    return [{ from, to: position, kc: point.live ? point.kc : null }];
  });
}

function pathPlot(steps) {
  const ends = [[0, 0], ...steps.map(({ to }) => to)];
  const [xs, ys] = [0, 1].map((axis) => ends.map((end) => end[axis]));
  const [left, top] = [Math.min(...xs), Math.max(...ys)];
  const [width, height] = [Math.max(...xs) - left, top - Math.min(...ys)];
  const margin = 0.05 * Math.max(width, height, 1e-3);
  const known = steps.map(({ kc }) => kc).filter((kc) => kc != null);
  const low = Math.min(...known);
  const range = Math.max(Math.max(...known) - low, LEAST_RANGE * low);
  const shadeOf = (kc) =>
    kc == null ? "held" : Math.min(Math.floor((SHADES * (kc - low)) / range), SHADES - 1);
  const { held = [], ...shaded } = Object.groupBy(steps, ({ kc }) => shadeOf(kc));
  const lines = [["held", held], ...Object.entries(shaded)].map(([shade, some]) =>
    svg("path", {
      "data-shade": shade,
      d: some.map(({ from, to }) => `M${from[0]} ${-from[1]}L${to[0]} ${-to[1]}`).join(""),
    }),
  );
  const viewBox = [left - margin, -top - margin, width + 2 * margin, height + 2 * margin].join(" ");
  const keys = Array.from({ length: known.length && SHADES }, (_, shade) =>
    el("span.key", { "data-shade": shade }, el("i"), figure(low + ((shade + 0.5) * range) / SHADES)),
  );
  keys.push(el("span.key", { "data-shade": "held" }, el("i"), "held"));
  return {
    plot: svg("svg", { class: "polar travel", viewBox, role: "img", "aria-label": "The path" }, lines),
    keys,
    size: `${figure(width, "", 3)} × ${figure(height, "mm", 3)}`,
  };
}

export function pathTab(feed) {
  const [arc, list, area] = [
    el("div.chart-area"),
    el("div", { "data-field": "engagement" }),
    el("div.chart-area"),
  ];
  const [legend, size] = [el("div.legend"), el("span.muted")];
  const unknown = () => el("p.chart-empty", {}, "Not known until a cut is tracked.");
  let drawn = null;
  function update() {
    const { engagement } = feed.estimate;
    fill(arc, engagement ?? null, () => (engagement ? arcPlot(engagement) : unknown()));
    const rows = [
      ["Entry, exit", `${fixed(engagement?.entry_deg)}°, ${fixed(engagement?.exit_deg)}°`],
      ["Radial depth", figure(engagement?.radial_depth_mm, "mm", 3)],
      ["Axial depth", figure(engagement?.axial_depth_mm, "mm", 3)],
      ["Feed direction", `${fixed(engagement?.feed_direction_deg)}°`],
    ];
    fill(list, engagement ? rows : [], facts);
    if (drawn === feed.revision) return;
    drawn = feed.revision;
    const { lead } = feed.estimate;
    const { tool, tool_id: id = null } = inUse(feed.info);
    const points = feed.trace.points
      .filter((point) => point.toolId === id)
      .map((point) => ({ ...point, kc: leadOf({ ...point, lead }).kc }));
    const steps = travel(points, tool, feed.info.cut);
    const path = steps.length > 0 && pathPlot(steps);
    area.replaceChildren(path ? path.plot : unknown());
    legend.replaceChildren(...(path ? path.keys : []));
    setText(size, path ? `kc in N/mm², along ${path.size}` : "");
  }
  const node = el(
    "div.path",
    {},
    el(
      "figure.chart",
      {},
      el("figcaption", {}, el("b", {}, "Engaged arc"), el("span.muted", {}, "the arrow is the feed")),
      arc,
      list,
    ),
    el(
      "figure.chart",
      {},
      el("figcaption", {}, el("b", {}, "Path"), size),
      area,
      legend,
      el("p.muted", {}, "A sketch for the tool in use, from the feed and its direction, without moves in air."),
    ),
  );
  return { node, update, overTime: true };
}
