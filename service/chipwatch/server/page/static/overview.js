// All sessions at a glance.

import { ServiceError, get, sessionPath, setToken } from "./api.js";
import { createSession } from "./dialogs.js";
import { button, el, fill, icon, repeat, setText } from "./dom.js";
import { MAX_EVENTS } from "./feed.js";
import {
  INTERVAL,
  band,
  count,
  decimals,
  describeCut,
  figure,
  sentence,
  timeOfDay,
  titleOf,
} from "./format.js";
import { badge, brand, readOnlyTag, serviceUrl, topBar, writeButton } from "./frame.js";
import { wearGauge } from "./gauge.js";
import { isBroken, leadOf, stateOf, timeLeftOf, toolOf } from "./reading.js";

const POLL_MS = 1000;
const URGENCY = { alarm: 2, warning: 1 };
const RAISED_BY = { "Tooth broken": "breakage", "Wear alarm": "wear_alarm", "Wear warning": "wear_warning" };

function row(first) {
  const [cut, age, kc, spread] = [
    el("p.muted"),
    el("p.muted"),
    el("b.number", { "data-field": "kc" }),
    el("p.muted"),
  ];
  const [state, tool, left, warnings] = [
    el("div", { "data-field": "state" }),
    el("div"),
    el("p.muted.row-since", { "data-field": "since" }),
    el("p.row-warnings"),
  ];
  const gauge = wearGauge();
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
  let [events, eventCount] = [[], 0];

  /** Only the events tell a broken tooth from one that never cut. */
  async function readEvents({ id, event_count }) {
    if (event_count === eventCount) return;
    eventCount = event_count;
    try {
      events = (await get(`${sessionPath(id)}/events?after=${Math.max(event_count - MAX_EVENTS, 0)}`)).items;
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      eventCount = null;
    }
  }

  function update(info, lateS, problem) {
    const { config, estimate, last_sample_age_s: ageS } = info;
    const reading = stateOf(info, estimate, ageS == null ? null : ageS + lateS, problem);
    const [lead, verdict, time] = [
      leadOf(estimate),
      toolOf(config, estimate, isBroken(info, events)),
      timeLeftOf(config, estimate),
    ];
    node.dataset.mode = reading.mode;
    // A worn tool that waits in the magazine matters as much as the one in the spindle.
    const [worst] = info.tools
      .filter((each) => !each.in_use && !each.worn_out)
      .map((each) => ({ id: each.tool_id, ...toolOf(config, { ...each, warnings: [] }, each.broken) }))
      .filter(({ tone }) => tone in URGENCY)
      .sort((a, b) => URGENCY[b.tone] - URGENCY[a.tone]);
    node.dataset.verdict = URGENCY[worst?.tone] > (URGENCY[verdict.tone] ?? 0) ? worst.tone : verdict.tone;
    wear.dataset.tone = verdict.tone;
    setText(cut, describeCut(info));
    fill(state, reading, badge);
    setText(age, reading.brief);
    setText(kc, figure(lead.kc));
    setText(spread, `${band(lead.kc_std, decimals(lead.kc))} N/mm²`.trim());
    fill(tool, [verdict, worst], () => [
      badge(verdict),
      worst && el("p.row-other", {}, badge({ ...worst, word: `Tool ${worst.id ?? "without id"}: ${worst.word}` })),
    ]);
    const own = events.filter(({ tool_id: id = null }) => id === estimate.tool_id);
    const at = own.findLast(({ kind }) => kind === RAISED_BY[verdict.word])?.at;
    const forecast = estimate.wear?.time_to_limit && verdict.tone !== "alarm" && `${time.value} to the limit`;
    setText(left, [at && `since ${timeOfDay(at)}`, forecast].filter(Boolean).join("\n"));
    gauge.update(estimate.wear, info.limits);
    fill(warnings, estimate.warnings.length, (n) => n > 0 && [icon("warning"), count(n, "warning")]);
  }
  return { node, update, readEvents };
}

function firstSteps() {
  const step = (text, command) => [el("p", {}, text), el("pre", {}, command)];
  return el(
    "section.card.notice",
    { hidden: true },
    el("h2", {}, "No sessions yet"),
    el(
      "p",
      {},
      "A session is one tool on one machine. Create one with New session, and then send it samples.",
    ),
    el("p", {}, "If you have a recording, drop the file on this page."),
    step("To watch a simulated tool wear out:", `chipwatch-sim stream --preset demo --url ${serviceUrl()}`),
    step("To play a recording:", `chipwatch replay FILE --config cut.toml --url ${serviceUrl()}`),
  );
}

export function overview(context) {
  const [list, empty, banner] = [el("div.rows"), firstSteps(), el("p.banner", { role: "alert" })];
  const heads = el(
    "div.row.row-heads",
    { hidden: true },
    ["Session", "State", `kc ${INTERVAL}`, "Tool", "Wear"].map((text) => el("span", {}, text)),
  );
  let [rows, infos, polledAt, problem] = [new Map(), null, 0, null];
  const keyOf = (info) => `${info.id} ${info.created_at}`;

  async function poll() {
    try {
      infos = (await get("v1/sessions")).items;
      [polledAt, problem] = [performance.now(), null];
      // Rows stay the same elements, so that no update takes one from under a finger.
      rows = new Map(infos.map((info) => [keyOf(info), rows.get(keyOf(info)) ?? row(info)]));
      for (const info of infos) rows.get(keyOf(info)).readEvents(info);
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      problem = error.message;
    }
    render();
  }

  function render() {
    fill(
      banner,
      problem,
      () => problem && [icon("stale"), `${sentence(problem)} These values are stale. Reconnecting…`],
    );
    if (!infos) return;
    const lateS = Math.max(performance.now() - polledAt - POLL_MS, 0) / 1000;
    for (const info of infos) rows.get(keyOf(info)).update(info, lateS, problem);
    const urgency = (key) => URGENCY[rows.get(key).node.dataset.verdict] ?? 0;
    const order = [...rows.keys()].sort((first, second) => urgency(second) - urgency(first));
    fill(list, order, (keys) => keys.map((key) => rows.get(key).node));
    [heads.hidden, empty.hidden] = [!infos.length, infos.length > 0];
  }
  repeat(poll, POLL_MS, context.signal);
  repeat(render, POLL_MS / 2, context.signal); // values go stale while a poll hangs, too

  const forget = () => {
    setToken(null);
    context.restart();
  };
  const bar = topBar(
    [brand(), readOnlyTag(context)],
    el("a.button", { href: "#/recording" }, icon("file"), "Identify a file"),
    writeButton(context, "New session", createSession, { symbol: "plus", kind: "primary" }),
    context.level !== "open" && button("Forget token", forget),
  );
  return el("div.view", {}, bar, el("main.overview", {}, banner, heads, list, empty));
}
