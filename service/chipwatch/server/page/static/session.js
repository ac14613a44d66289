// One session: the tiles, tabs of charts, and the messages.

import { ServiceError, downloadCsv } from "./api.js";
import { detailsTab } from "./details.js";
import { changeCut, changeTool } from "./dialogs.js";
import { button, el, fill, icon, repeat, setText } from "./dom.js";
import { Feed } from "./feed.js";
import { forceTab } from "./force.js";
import { describeCut, sentence, titleOf } from "./format.js";
import { backLink, notice, readOnlyTag, topBar, writeButton } from "./frame.js";
import { messages } from "./messages.js";
import { pathTab } from "./path.js";
import { predictTab } from "./predict.js";
import { signalTab } from "./signal.js";
import { tiles } from "./tiles.js";
import { toolsTab } from "./tools.js";
import { coefficientsTab, trendTab } from "./trends.js";

const RENDER_MS = 200;
const TABS = {
  Trend: trendTab,
  Coefficients: coefficientsTab,
  Force: forceTab,
  Path: pathTab,
  Signal: signalTab,
  Tools: toolsTab,
  Predict: predictTab,
  Details: detailsTab,
};
const SPANS = { All: Infinity, "1 h": 3600, "10 min": 600, "1 min": 60 };

/** A tab is made when it is first opened, and only the open one is updated. */
function tabs(feed, context) {
  const [made, panel] = [new Map(), el("div.panel", { role: "tabpanel" })];
  const options = Object.keys(SPANS).map((label) => el("option", {}, label));
  const span = el(
    "select",
    { "aria-label": "Time span", onchange: () => feed.setSpan(SPANS[span.value]) },
    options,
  );
  const buttons = Object.keys(TABS).map((name) =>
    button(name, () => open(name), { kind: "tab", role: "tab" }),
  );
  let current;
  function open(name) {
    if (!made.has(name)) made.set(name, TABS[name](feed, context));
    current = made.get(name);
    for (const each of buttons) each.setAttribute("aria-selected", each.textContent === name);
    span.hidden = !current.overTime;
    panel.replaceChildren(current.node);
    current.update(feed.state);
  }
  open("Trend");
  const strip = el("div.tab-strip", {}, el("div", { role: "tablist" }, buttons), span);
  return { node: el("section.card.tabs", {}, strip, panel), update: (state) => current.update(state) };
}

function content(feed, context) {
  const parts = [tiles(feed), tabs(feed, context), messages(feed, context)];
  const [cut, banner] = [el("p.muted", { "data-field": "cut" }), el("p.banner", { role: "alert" })];
  const say = (text) =>
    fill(banner, text, () => text && [icon("warning"), text, button("Dismiss", () => say(null))]);

  async function download({ currentTarget }) {
    currentTarget.disabled = true;
    try {
      await downloadCsv(feed.id, context.level !== "open");
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      say(sentence(`The download failed: ${error.message}`));
    } finally {
      currentTarget.disabled = false;
    }
  }
  const bar = topBar(
    [backLink(), el("div.title", {}, el("h1", {}, titleOf(feed.info)), cut), readOnlyTag(context)],
    writeButton(context, "Change cut", () => changeCut(feed.info)),
    writeButton(context, "Change tool", () => changeTool(feed.info)),
    button("CSV", download, { symbol: "download" }),
  );
  const main = el(
    "main.session",
    {},
    parts.map(({ node }) => node),
  );
  document.title = `${titleOf(feed.info)} · Chipwatch`;
  return {
    node: el("div.view.fitted", {}, bar, banner, main),
    update() {
      const { state } = feed;
      main.dataset.mode = state.mode;
      setText(cut, describeCut(feed.info));
      for (const part of parts) part.update(state);
    },
  };
}

function absence(feed) {
  const back = el("a.button.primary", { href: "#/" }, "All sessions");
  if (!feed.missing)
    return feed.problem ? notice("No connection", `${sentence(feed.problem)} Trying again…`, back) : null;
  const title = feed.info ? "This session was deleted" : "There is no such session";
  return notice(title, `It opens here as soon as a session has the id “${feed.id}”.`, back);
}

export function session(id, context) {
  const [feed, node] = [new Feed(id, context.signal), el("div")];
  let [shown, life] = [null, null];
  context.signal.addEventListener("abort", () => life?.abort());
  function render() {
    const present = feed.info && !feed.missing;
    fill(node, present ? [feed.info.created_at, feed.info.config] : [feed.missing, feed.problem], () => {
      life?.abort();
      life = new AbortController();
      shown = present ? content(feed, { ...context, signal: life.signal }) : null;
      return shown?.node ?? absence(feed);
    });
    shown?.update();
  }
  repeat(render, RENDER_MS, context.signal);
  return node;
}
