// All sessions at a glance.

import { ServiceError, get, setToken } from "./api.js";
import { createSession } from "./dialogs.js";
import { button, el, fill, icon, repeat, setText } from "./dom.js";
import { band, count, decimals, describeCut, figure, sentence, titleOf } from "./format.js";
import { badge, brand, readOnlyTag, serviceUrl, topBar, writeButton } from "./frame.js";
import { wearGauge } from "./gauge.js";
import { leadOf, stateOf, timeLeftOf, toolOf } from "./reading.js";

const POLL_MS = 1000;

function row(first) {
  const [cut, age, kc, spread] = [el("p.muted"), el("p.muted"), el("b.number", { "data-field": "kc" }), el("p.muted")];
  const [state, tool, left, warnings] = [el("div", { "data-field": "state" }), el("div"), el("p.muted"), el("p.row-warnings")];
  const gauge = wearGauge(first.config.monitoring);
  const wear = el("div.row-gauge", {}, gauge.node);
  const node = el(
    "a.card.row",
    { href: `#/sessions/${first.id}`, "data-session": first.id },
    el("div.row-name", {}, el("h2", {}, titleOf(first)), cut, warnings),
    el("div", {}, state, age),
    el("div", {}, kc, spread),
    el("div", {}, tool, left),
    wear,
  );
  function update(info, problem) {
    const { config, estimate } = info;
    const reading = stateOf(info, estimate, info.last_sample_age_s, problem);
    const [lead, verdict, time] = [leadOf(estimate), toolOf(config, estimate), timeLeftOf(config, estimate)];
    node.dataset.mode = reading.mode;
    node.dataset.verdict = wear.dataset.tone = verdict.tone;
    setText(cut, describeCut(info));
    fill(state, reading, badge);
    setText(age, reading.brief);
    setText(kc, figure(lead.kc));
    setText(spread, `${band(lead.kc_std, decimals(lead.kc))} N/mm²`.trim());
    fill(tool, verdict, badge);
    setText(left, estimate.wear?.time_to_limit && verdict.tone !== "alarm" ? `${time.value} to the limit` : "");
    gauge.update(estimate.wear);
    fill(warnings, estimate.warnings.length, (n) => n > 0 && [icon("warning"), count(n, "warning")]);
  }
  return { node, update };
}

function firstSteps() {
  const step = (text, command) => [el("p", {}, text), el("pre", {}, command)];
  return el(
    "section.card.notice",
    { hidden: true },
    el("h2", {}, "No sessions yet"),
    el("p", {}, "A session is one tool on one machine. Create one with New session, and then send it samples."),
    step("To watch a simulated tool wear out:", `chipwatch-sim stream --preset demo --url ${serviceUrl()}`),
    step("To play a recording:", `chipwatch replay FILE --config cut.toml --url ${serviceUrl()}`),
  );
}

export function overview(context) {
  const [list, empty, banner] = [el("div.rows"), firstSteps(), el("p.banner", { role: "alert" })];
  const heads = el("div.row.row-heads", { hidden: true }, ["Session", "State", "kc", "Tool", "Rise over baseline"].map((text) => el("span", {}, text)));
  let [rows, infos] = [new Map(), null];

  async function poll() {
    let problem = null;
    try {
      infos = (await get("v1/sessions")).items;
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      problem = error.message;
    }
    fill(banner, problem, () => problem && [icon("stale"), `${sentence(problem)} These values are stale. Reconnecting…`]);
    if (!infos) return;
    // Rows stay the same elements, so that no update takes one from under a finger.
    const keys = infos.map((info) => `${info.id} ${info.created_at}`);
    rows = new Map(keys.map((key, i) => [key, rows.get(key) ?? row(infos[i])]));
    keys.forEach((key, i) => rows.get(key).update(infos[i], problem));
    fill(list, keys, () => keys.map((key) => rows.get(key).node));
    [heads.hidden, empty.hidden] = [!infos.length, infos.length > 0];
  }
  repeat(poll, POLL_MS, context.signal);

  const forget = () => {
    setToken(null);
    context.restart();
  };
  const bar = topBar(
    [brand(), readOnlyTag(context)],
    writeButton(context, "New session", createSession, { symbol: "plus", kind: "primary" }),
    context.level !== "open" && button("Forget token", forget),
  );
  return el("div.view", {}, bar, el("main.overview", {}, banner, heads, list, empty));
}
