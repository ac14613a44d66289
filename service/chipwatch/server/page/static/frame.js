// Parts that several views share.

import { button, el, icon } from "./dom.js";
import { themeButton } from "./theme.js";

export const brand = () => el("h1.brand", {}, el("img", { src: "page/icon.svg", alt: "" }), "Chipwatch");

export const backLink = () =>
  el("a.button.square", { href: "#/", "aria-label": "All sessions", title: "All sessions" }, icon("back"));

export function topBar(start, ...actions) {
  return el("header.bar", {}, el("div.bar-start", {}, start), el("div.actions", {}, actions, themeButton()));
}

/** A whole view that only has something to say. */
export function notice(title, ...content) {
  return el(
    "div.view",
    {},
    topBar(brand()),
    el("main.card.notice", {}, el("h2", {}, title), content.map(paragraph)),
  );
}

const paragraph = (content) => (typeof content === "string" ? el("p", {}, content) : content);

export function badge({ tone, symbol, word }) {
  return el("span.badge", { "data-tone": tone }, icon(symbol), word);
}

/** A button that changes something, and so is disabled under a read-only token. */
export function writeButton({ level }, label, onclick, options = {}) {
  return button(label, onclick, {
    ...options,
    ...(level === "read" && { disabled: true, title: "This token may only read" }),
  });
}

export const readOnlyTag = ({ level }) => level === "read" && el("span.tag", {}, "Read only");

/** The address to give to a sender. */
export const serviceUrl = () => new URL(".", document.baseURI).href.replace(/\/$/, "");

export function facts(rows) {
  return el(
    "dl.facts",
    {},
    rows.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value))),
  );
}
