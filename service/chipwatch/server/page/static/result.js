// What came of a dropped recording.

import { warningItem } from "./advice.js";
import { save } from "./api.js";
import { tableRows } from "./details.js";
import { button, el } from "./dom.js";
import { profileChart } from "./force.js";
import { INTERVAL, band, decimals, figure } from "./format.js";
import { facts } from "./frame.js";
import { eventItem } from "./messages.js";
import { responseChart } from "./response.js";
import { signalChart } from "./signal.js";

function headline({ summary, passes }) {
  const chip = passes.length > 0 && figure(passes.at(-1).reference_chip_mm, "mm", 2);
  const which = passes.length > 1 ? `, in the last of ${passes.length} passes` : "";
  return el(
    "div",
    {},
    el("h2.muted", {}, "Specific force kc"),
    el(
      "p.value",
      {},
      el("b.number", { "data-field": "kc" }, chip ? figure(summary.kc) : "No result"),
      el("span", { "data-field": "kc-band" }, band(summary.kc_std, decimals(summary.kc))),
    ),
    el("p.detail", {}, chip ? `N/mm² at a chip of ${chip}${which}; ${INTERVAL}` : "The warnings say why."),
  );
}

export function resultView(answer, { name, frame, apply }, context) {
  const stem = name.replace(/\.\w+$/, "");
  const download = (label, text, ending, type) =>
    button(label, () => save(new Blob([text], { type }), `${stem}${ending}`), { symbol: "download" });
  const whole = signalChart(frame, context.signal, "N, the whole recording as it was read");
  const marks = answer.passes.map(({ end_s }, i) => ({ tone: "muted", x: end_s, label: `pass ${i + 1}` }));
  whole.show(answer.signal, "No sample is a number.", answer.passes.length > 1 ? marks : []);
  const fit = answer.profile && profileChart(frame, context.signal);
  fit?.show(answer.profile);
  const dynamometer = answer.passes.at(-1)?.dynamometer;
  const response = Object.values(dynamometer?.modes ?? {}).flat().length > 0 && responseChart(context.signal);
  if (response) response.show(dynamometer, answer.tooth_hz);
  const items = [
    ...answer.warnings.map((warning) => warningItem(warning, context, apply)),
    ...answer.events.map(eventItem),
  ];
  return el(
    "section.card",
    {},
    el(
      "header",
      {},
      headline(answer),
      el(
        "div.actions",
        {},
        download("Report", answer.report, ".html", "text/html"),
        answer.passes.length > 0 && download("CSV", answer.csv, "-passes.csv", "text/csv"),
      ),
    ),
    items.length > 0 && el("div.messages", {}, el("ul.warnings.some", { "data-field": "warnings" }, items)),
    answer.passes.length > 1 &&
      el(
        "div.table-box",
        { "data-field": "passes" },
        el("table", {}, el("tbody", {}, tableRows(answer.table))),
      ),
    el("div.result-charts", {}, whole.node, fit?.node, response.node),
    facts(answer.facts),
  );
}
