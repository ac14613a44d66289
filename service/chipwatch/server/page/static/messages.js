// A session's warnings and events, beside the charts.

import { el, fill, icon, setText } from "./dom.js";
import { clock } from "./format.js";
import { eventOf } from "./reading.js";

const warningItem = (message) => el("li", { "data-tone": "warning" }, icon("warning"), el("p", {}, message));

function eventItem(event) {
  const { tone, symbol, word } = eventOf(event);
  const title = el("p.event-title", {}, el("b", {}, word), el("span.muted", {}, clock(event.time_s)));
  return el(
    "li",
    { "data-tone": tone },
    icon(symbol),
    el("div", {}, title, el("p.muted", {}, event.message)),
  );
}

export function messages(feed) {
  const [warnings, events] = ["warnings", "events"].map((name) =>
    el("ul", { "data-field": name, tabindex: 0 }),
  );
  const [warningCount, eventCount] = [el("span.tag"), el("span.muted")];
  const none = () => el("li.muted", {}, "None.");
  const warningCard = el("section.card.warnings", {}, el("h2", {}, "Warnings", warningCount), warnings);

  function update() {
    const texts = feed.estimate.warnings.map(({ message }) => message);
    warningCard.classList.toggle("some", texts.length > 0);
    setText(warningCount, texts.length ? String(texts.length) : "");
    fill(warnings, texts, () => (texts.length ? texts.map(warningItem) : none()));
    const total = feed.events.at(-1)?.seq ?? 0;
    setText(eventCount, total > feed.events.length ? `newest ${feed.events.length} of ${total}` : "");
    fill(events, feed.events, (all) => (all.length ? all.map(eventItem).reverse() : none()));
  }
  const eventCard = el("section.card.events", {}, el("h2", {}, "Events", eventCount), events);
  return { node: el("aside.messages", {}, warningCard, eventCard), update };
}
