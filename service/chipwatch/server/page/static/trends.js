// The tabs that run over time: kc and wear, and the coefficients.

import { Chart, TIME, legendItem, swatch } from "./chart.js";
import { button, el, fill, setText } from "./dom.js";
import { SIGMAS, short, uncertain } from "./format.js";
import { nextSteps } from "./next.js";
import { INDICATORS, levelsOf } from "./gauge.js";
import { eventOf, leadOf } from "./reading.js";
import { leadRange, rangeOf } from "./scale.js";
import { liveSignal } from "./signal.js";
import { withGaps } from "./trace.js";

const HELD = { label: "held", tone: "muted", dash: [2, 3], width: 1.5 };
const LEAD = { tone: "live", width: 2.5 };
const OVERLAYS = [
  { tone: "second", width: 1, alpha: 0.5 },
  { tone: "third", dash: [4, 2], width: 1, alpha: 0.6 },
  { tone: "fourth", dash: [9, 2, 2, 2], width: 1, alpha: 0.6 },
];
const LAWS = {
  kienzle: ["kt", "mt", "kr", "mr", "ka", "ma"],
  altintas: ["ktc", "kte", "krc", "kre", "kac", "kae"],
};
const isExponent = (name) => name.startsWith("m");
const unitOf = (name) => (isExponent(name) ? "" : name.endsWith("e") ? "N/mm" : "N/mm²");

const whileLive = (points, pick) => points.map((point) => (point.live ? (pick(point) ?? null) : null));

/**
 * Held values, and the live one that each stretch of them starts from and ends at. A feed that is announced
 * meanwhile, as in a corner or a rapid, restates kc for another chip. That is no measurement, and is not drawn.
 */
export function whileHeld(points, pick) {
  const held = (point) => point && !point.live && pick(point) != null;
  let shown = null;
  return points.map((point, i) => {
    const restated = held(point) && shown && pick(shown) != null && point.chipMm !== shown.chipMm;
    if (!restated) shown = point;
    return [points[i - 1], point, points[i + 1]].some(held) ? (pick(shown) ?? null) : null;
  });
}

function bandOf(tone, values, stds) {
  const edge = (sign) =>
    values.map((value, i) => (value == null || stds[i] == null ? null : value + sign * SIGMAS * stds[i]));
  return { tone, low: edge(-1), high: edge(1) };
}

function marksOf(events, labelled) {
  return events.map((event) => ({
    tone: eventOf(event).tone,
    x: event.time_s,
    label: labelled && eventOf(event).word,
  }));
}

/** The estimators' lines, and a legend whose keys switch the others on and off. */
function overlay([lead, ...others], redraw) {
  const hidden = new Set(others);
  const lines = others.map((label, i) => ({ label, ...OVERLAYS[i] }));
  const keys = lines.map((line) => {
    const toggle = ({ currentTarget }) => {
      if (!hidden.delete(line.label)) hidden.add(line.label);
      currentTarget.setAttribute("aria-pressed", !hidden.has(line.label));
      redraw();
    };
    return button([swatch(line), line.label], toggle, {
      kind: "key",
      "aria-pressed": "false",
      title: "Show or hide",
    });
  });
  lines.reverse();
  const legend = el(
    "div.legend",
    {},
    legendItem({ ...LEAD, label: `${lead} ± ${SIGMAS}σ` }),
    keys,
    legendItem(HELD),
  );

  /** A chart's content for the quantity that `pick` and `pickStd` take from an estimator's result. */
  function content(points, pick, pickStd, leastSpan) {
    const from = (name, take) => (point) => take(point.estimators[name] ?? {});
    const [values, held] = [whileLive(points, from(lead, pick)), whileHeld(points, from(lead, pick))];
    const overlaid = lines.map(({ label }) =>
      whileLive(points, hidden.has(label) ? () => null : from(label, pick)),
    );
    const band = bandOf(LEAD.tone, values, whileLive(points, from(lead, pickStd)));
    const all = values.map((value, i) => value ?? held[i]);
    const size = Math.abs(all.findLast((value) => value != null) ?? 0);
    return {
      x: points.map((point) => point.time_s),
      values: [...overlaid, held, values],
      bands: [band],
      range: leadRange(all, [band.low, band.high, ...overlaid], leastSpan(size)),
      empty: points.length ? "Not identified yet." : "No data yet.",
    };
  }
  return { legend, lines: [...lines, HELD, { ...LEAD, label: lead }], content };
}

/** Calls `draw` only when the feed has changed. While a history loads, the old picture stays. */
function onChange(feed, draw) {
  let drawn = null;
  return () => {
    if (drawn === feed.revision || (feed.trace.loading && drawn !== null)) return;
    draw();
    drawn = feed.revision;
  };
}

const NO_BASELINE = "No baseline yet. It is learned once the estimate settles.";
const WEAR_LINES = [
  { label: "radial", tone: "radial", dash: [7, 3], width: 1.75 },
  { ...HELD, label: null },
  { label: "kc", ...LEAD },
];
const LIFE_LINES = [
  { ...HELD, label: null },
  { label: "life used", ...LEAD },
];

/** Both indicators' limits, once where they are alike. */
function limitLines(limits, names) {
  const [first, ...others] = names.map((name) => JSON.stringify(limits[name]));
  const alike = others.every((each) => each === first);
  return (alike ? names.slice(0, 1) : names).flatMap((name) =>
    levelsOf(limits[name]).map(([level, value]) => ({
      tone: level,
      value,
      label: `${alike ? "" : `${name} `}${level} ${short(value)} %`,
      indent: level === "alarm" ? 1 : 0, // so that close limits do not write over each other
    })),
  );
}

/** Of the tool in use. The last of `names` leads, and shows where it is held. */
function wearContent(all, { estimate, info }, names) {
  const points = all.map((point) => (point.toolId === estimate.tool_id ? point : { ...point, wear: null }));
  const keys = names.map((name) => INDICATORS[name].key);
  const live = (key) => whileLive(points, (point) => point.wear?.[key]);
  const [lines, held] = [keys.map(live), whileHeld(points, (point) => point.wear?.[keys.at(-1)])];
  const values = [...lines.slice(0, -1), held, lines.at(-1)];
  const limits = limitLines(info.limits, names);
  const any = values.some((line) => line.some((value) => value != null));
  return {
    x: points.map((point) => point.time_s),
    values,
    bands: names.map((name, i) => bandOf(name === "radial" ? name : "live", lines[i], live(`${keys[i]}_std`))),
    limits,
    range: any ? rangeOf([0, ...limits.map(({ value }) => 1.15 * value), ...values.flat()]) : null,
    empty: !info.config.monitoring.enabled ? "Monitoring is off." : all.length ? NO_BASELINE : "No data yet.",
  };
}

/** Until something is identified, the measured force stands in for the wear; before that, what to do. */
export function trendTab(feed, context) {
  const [{ config }, { signal }] = [feed.info, context];
  const estimators = overlay(config.estimators, draw);
  const kc = new Chart({
    title: "kc",
    unit: "N/mm²",
    x: TIME,
    signal,
    lines: estimators.lines,
    legend: estimators.legend,
  });
  const legend = el("div.legend", {}, [WEAR_LINES[2], WEAR_LINES[0]].map(legendItem));
  const wear = new Chart({
    title: "Wear",
    unit: "% over the baseline",
    x: TIME,
    signal,
    lines: WEAR_LINES,
    legend,
  });
  const life = new Chart({ title: "Life used", unit: "% of the taught life", x: TIME, signal, lines: LIFE_LINES });
  function draw() {
    const points = withGaps(feed.trace.points);
    const content = estimators.content(
      points,
      (result) => result.kc,
      (result) => result.kc_std,
      (size) => size / 10,
    );
    kc.set({ ...content, marks: marksOf(feed.events, false) });
    const own = feed.events.filter(({ tool_id: id = null }) => id === feed.estimate.tool_id);
    const marks = marksOf(own, true);
    wear.set({ ...wearContent(points, feed, ["radial", "kc"]), marks });
    life.set({ ...wearContent(points, feed, ["life"]), marks });
  }
  const [next, measured] = [nextSteps(feed.info, context), liveSignal(feed, context)];
  const [node, redraw] = [el("div.trend"), onChange(feed, draw)];
  function update() {
    const isNew = feed.estimate.state === "waiting";
    const isIdentified = [feed.estimate, ...feed.trace.points].some(({ estimators }) =>
      Object.values(estimators).some((result) => result.kc != null),
    );
    const isTaught = "life" in feed.info.limits;
    fill(node, [isNew, isIdentified, isTaught], () =>
      isIdentified ? [kc.node, isTaught ? life.node : wear.node] : [isNew ? next : measured, kc.node],
    );
    redraw();
  }
  return { node, update, overTime: true };
}

export function coefficientsTab(feed, { signal }) {
  const { config } = feed.info;
  const estimators = overlay(config.estimators, draw);
  const charts = LAWS[config.model].map((name) => {
    const now = el("b.now", { "data-field": name });
    const chart = new Chart({
      title: name,
      unit: unitOf(name),
      x: TIME,
      signal,
      lines: estimators.lines,
      legend: now,
    });
    return { name, now, chart };
  });
  function draw() {
    const points = withGaps(feed.trace.points);
    charts.forEach(({ name, chart }, i) => {
      const leastSpan = (size) => (isExponent(name) ? 0.1 : size / 5);
      const content = estimators.content(
        points,
        (result) => result.coefficients?.[name],
        (result) => result.std?.[name],
        leastSpan,
      );
      chart.node.hidden = i >= 4 && !content.range; // the axial pair needs fz
      chart.set({ ...content, marks: marksOf(feed.events, false) });
    });
  }
  const redraw = onChange(feed, draw);
  function update() {
    const { coefficients, std } = leadOf(feed.estimate);
    for (const { name, now } of charts) {
      setText(now, uncertain(coefficients?.[name], std?.[name]));
    }
    redraw();
  }
  const grid = el(
    "div.coefficient-grid",
    {},
    charts.map(({ chart }) => chart.node),
  );
  return { node: el("div.coefficients", {}, estimators.legend, grid), update, overTime: true };
}
