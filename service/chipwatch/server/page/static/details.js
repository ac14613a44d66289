// The tab with every estimator's figures, the signal's, and the session's own.

import { inWords } from "./advice.js";
import { correctConfig, deleteSession } from "./dialogs.js";
import { el, fill } from "./dom.js";
import { SIGMAS, UNKNOWN, duration, figure, fixed, inUse, short, tableFeed, uncertain } from "./format.js";
import { facts, serviceUrl, writeButton } from "./frame.js";

function estimatorRows({ estimators }) {
  const results = Object.values(estimators);
  const names = [...new Set(results.flatMap(({ coefficients }) => Object.keys(coefficients ?? {})))];
  const coefficient = (name, { coefficients, std }) => uncertain(coefficients?.[name], std?.[name]);
  return [
    [`± ${SIGMAS}σ`, ...Object.keys(estimators)],
    ["kc", ...results.map((result) => uncertain(result.kc, result.kc_std))],
    ["radial kc", ...results.map((result) => uncertain(result.radial_kc, result.radial_kc_std))],
    ...names.map((name) => [name, ...results.map((result) => coefficient(name, result))]),
  ];
}

export const tableRows = (rows) =>
  rows.map((row, i) =>
    el(
      "tr",
      {},
      row.map((text, j) => el(i && j ? "td" : "th", {}, text)),
    ),
  );

function factRows(info, { spindle_rpm, zero_n, wear, samples, axes }) {
  const { id, config, cut, producer_connected } = info;
  const removed = (tableFeed(info) * cut.axial_depth_mm * cut.radial_depth_mm) / 1000;
  const counted = (...kinds) => kinds.map((kind) => samples[kind]).join(", ");
  return [
    ["Id", id],
    ["Sender", producer_connected ? "connected" : "not connected"],
    ["Force law", config.model],
    ["Signal", `${short(config.signal.sample_rate_hz)} Hz, ${config.signal.frame} frame`],
    ["Axes", config.signal.frame === "edge" ? UNKNOWN : inWords(axes ?? config.signal.axes)],
    ["Cutting speed", figure((Math.PI * inUse(info).tool.diameter_mm * cut.spindle_rpm) / 1000, "m/min", 3)],
    ["Removal rate", figure(removed, "cm³/min", 3)],
    ["Measured speed", fixed(spindle_rpm, 1, "rpm")],
    ["Amplifier zero", zero_n ? `${zero_n.map((zero) => fixed(zero, 1)).join(", ")} N` : UNKNOWN],
    ["Baseline kc", figure(wear?.baseline_kc, "N/mm²")],
    ["Cutting time", duration(wear?.cutting_time_s)],
    ["Used, skipped", counted("used", "skipped")],
    ["Missing, invalid", counted("missing", "invalid")],
  ];
}

export function detailsTab(feed, context) {
  const [table, list] = [el("tbody"), el("div")];
  const socket = `${serviceUrl().replace("http", "ws")}/v1/sessions/${feed.id}/samples`;
  const end = el(
    "div.details-end",
    {},
    el("p.muted", {}, "Samples go to ", el("code", {}, socket)),
    writeButton(context, "Correct configuration", () => correctConfig(feed.info)),
    writeButton(context, "Delete session", () => deleteSession(feed.info)),
  );
  function update() {
    fill(table, estimatorRows(feed.estimate), tableRows);
    fill(list, factRows(feed.info, feed.estimate), facts);
  }
  return { node: el("div.details", {}, el("div.table-box", {}, el("table", {}, table)), list, end), update };
}
