// A warning as an item of a list, with a button for each change of the configuration that it advises.

import { el, icon } from "./dom.js";
import { writeButton } from "./frame.js";

const isObject = (value) => value !== null && typeof value === "object" && !Array.isArray(value);

/** As a JSON merge patch does it. */
export function merged(base, patch) {
  if (!isObject(patch)) return patch;
  const result = isObject(base) ? { ...base } : {};
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) delete result[key];
    else result[key] = merged(result[key], value);
  }
  return result;
}

/** `x = -fy, direction = up`. */
export const inWords = (patch) =>
  Object.entries(patch)
    .filter(([key]) => key !== "find_mounting")
    .map(([key, value]) => (isObject(value) ? inWords(value) : `${key} = ${value}`))
    .join(", ");

export function warningItem({ message, advice }, context, apply) {
  const buttons = (advice ?? []).map((patch) =>
    writeButton(context, advice.length > 1 ? `Apply ${inWords(patch)}` : "Apply", () => apply(patch), {
      kind: "advice",
      title: inWords(patch),
    }),
  );
  return el("li", { "data-tone": "warning" }, icon("warning"), el("div", {}, el("p", {}, message), buttons));
}
