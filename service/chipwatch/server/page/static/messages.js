// A session's warnings and events, beside the charts.

import { warningItem } from "./advice.js";
import { applyAdvice } from "./dialogs.js";
import { el, fill, icon, setText } from "./dom.js";
import { clock, timeOfDay } from "./format.js";
import { eventOf, toolOf } from "./reading.js";

export function eventItem(event) {
  const { tone, symbol, word } = eventOf(event);
  const when = el(
    "span.muted",
    { title: `Signal time ${clock(event.time_s)}` },
    event.at ? timeOfDay(event.at) : clock(event.time_s),
  );
  const title = el("p.event-title", {}, el("b", {}, word), when);
  return el(
    "li",
    { "data-tone": tone },
    icon(symbol),
    el("div", {}, title, el("p.muted", {}, event.message)),
  );
}

export function messages(feed, context) {
  const [warnings, events] = ["warnings", "events"].map((name) =>
    el("ul", { "data-field": name, tabindex: 0 }),
  );
  const [warningCount, eventCount] = [el("span.tag"), el("span.muted")];
  const none = () => el("li.muted", {}, "None.");
  const warningCard = el("section.card.warnings", {}, el("h2", {}, "Warnings", warningCount), warnings);

  function update() {
    const all = feed.estimate.warnings;
    const tool = toolOf(feed.info.config, feed.estimate, feed.broken);
    const inTrouble = tool.tone === "alarm" || tool.tone === "warning";
    warningCard.classList.toggle("some", all.length > 0 || inTrouble);
    setText(warningCount, all.length ? String(all.length) : "");
    fill(warnings, [all, tool], () => {
      if (all.length)
        return all.map((each) => warningItem(each, context, (patch) => applyAdvice(feed.info, patch)));
      return inTrouble
        ? el("li", { "data-tone": tool.tone }, icon(tool.symbol), el("b", {}, tool.word))
        : none();
    });
    const total = feed.events.at(-1)?.seq ?? 0;
    setText(eventCount, total > feed.events.length ? `newest ${feed.events.length} of ${total}` : "");
    fill(events, feed.events, (all) => (all.length ? all.map(eventItem).reverse() : none()));
  }
  const eventCard = el("section.card.events", {}, el("h2", {}, "Events", eventCount), events);
  return { node: el("aside.messages", {}, warningCard, eventCard), update };
}
