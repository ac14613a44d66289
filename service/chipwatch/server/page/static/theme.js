// Light or dark: as the system has it, until the user chooses.

import { stored } from "./api.js";
import { button } from "./dom.js";

const KEY = "chipwatch.theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;
const systemTheme = () => (system.matches ? "dark" : "light");

function apply(theme) {
  root.dataset.theme = theme;
  window.dispatchEvent(new Event("theme"));
}

export function startTheme() {
  const follow = () => apply(stored("localStorage", KEY) ?? systemTheme());
  system.addEventListener("change", follow);
  follow();
}

export function themeButton() {
  const toggle = () => {
    const theme = root.dataset.theme === "dark" ? "light" : "dark";
    stored("localStorage", KEY, theme === systemTheme() ? null : theme);
    apply(theme);
  };
  return button(null, toggle, {
    symbol: "theme",
    kind: "square",
    "aria-label": "Light or dark",
    title: "Light or dark",
  });
}

/** A colour of colours.css, for canvases. */
export const colour = (name) => getComputedStyle(root).getPropertyValue(`--${name}`).trim();
