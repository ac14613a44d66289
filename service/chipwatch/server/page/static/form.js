// Forms from lists of fields. A field's name is its path in the request, which is how the service's errors name it.

import { ServiceError } from "./api.js";
import { button, el } from "./dom.js";
import { sentence } from "./format.js";

/** A decimal comma is fine, unless it could separate thousands. Throws what is wrong with the text. */
export function parseNumber(text) {
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(text))
    throw new RangeError("Use a decimal point, and no thousands separator.");
  const value = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text.replace(",", ".")) : NaN;
  if (!Number.isFinite(value)) throw new RangeError("Enter a number.");
  return value;
}

/** Split a refusal into [field name or null, text]. A rule between fields goes to the first that it names. */
export function problemsByField(message, names) {
  return message.split(/; (?=[\w.]+: )/).map((part) => {
    const [, path, text] = part.match(/^([\w.]+): (.*)$/s) ?? [null, "", part];
    if (names.includes(path)) return [path, text];
    const last = (name) => name.split(".").at(-1);
    const mentioned = (text.match(/\w+_\w+/g) ?? []).map((word) => names.find((name) => last(name) === word));
    return [mentioned.find(Boolean) ?? null, path === "body" || mentioned.some(Boolean) ? text : part];
  });
}

let made = 0;

/** `options` is an object of values and their texts, or a list of such pairs. */
function control(field, values) {
  const id = `field-${++made}`;
  const common = {
    id,
    name: field.name,
    "aria-describedby": `${id}-error`,
    "aria-required": field.required && "true",
  };
  const input = field.options
    ? el(
        "select",
        common,
        (Array.isArray(field.options) ? field.options : Object.entries(field.options)).map(([value, text]) =>
          el("option", { value }, text),
        ),
      )
    : el("input", {
        ...common,
        type: field.type ?? "text",
        inputmode: !field.type && "decimal",
        placeholder: field.hint,
        autocomplete: "off",
        spellcheck: "false",
      });
  const value = field.name.split(".").reduce((object, key) => object?.[key], values);
  if (value != null) input.value = value;
  const error = el("p.error", { id: `${id}-error` });
  const label = el(
    "label",
    { for: id },
    field.label,
    field.unit && el("span.muted", {}, `, ${field.unit}`),
    field.required && " *",
  );
  return {
    field,
    input,
    error,
    node: el(field.wide ? "div.field.wide" : "div.field", {}, label, input, error),
  };
}

function complain({ input, error }, text) {
  error.textContent = text;
  input.setAttribute("aria-invalid", Boolean(text));
}

/** The filled-in fields as a nested object, or null if one is wrong. */
function read(controls) {
  const values = {};
  for (const each of controls) {
    const { name, required, type, options } = each.field;
    const text = each.input.value.trim();
    complain(each, required && !text ? "Required." : "");
    if (!text) continue;
    const path = name.split(".");
    const parent = path.slice(0, -1).reduce((object, key) => (object[key] ??= {}), values);
    try {
      parent[path.at(-1)] = type || options ? text : parseNumber(text);
    } catch (error) {
      complain(each, error.message);
    }
  }
  return controls.some(({ error }) => error.textContent) ? null : values;
}

/** `submit(values)` may throw a ServiceError, which is shown at its fields while the entries stay. */
export function form({ groups = [], values, extra, action, kind = "primary", submit, cancel }) {
  const sets = groups.map(({ title, fields }) => ({
    title,
    controls: fields.map((field) => control(field, values)),
  }));
  const controls = sets.flatMap((set) => set.controls);
  const named = new Map(controls.map((each) => [each.field.name, each]));
  const labels = new Map(
    controls.map(({ field }) => [field.name.split(".").at(-1), `the ${field.label.toLowerCase()}`]),
  );
  const inWords = (text) =>
    sentence(text.replace(/(?:\w+\.)?(\w+_\w+)/g, (key, last) => labels.get(last) ?? key));
  const general = el("p.error", { role: "alert" });
  const go = el(`button.${kind}`, { type: "submit" }, action);

  async function onsubmit(event) {
    event.preventDefault();
    general.textContent = "";
    const typed = read(controls);
    go.disabled = true;
    try {
      if (typed) await submit(typed);
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      for (const [name, text] of problemsByField(error.message, [...named.keys()])) {
        if (name) complain(named.get(name), inWords(text));
        else general.append(`${inWords(text)} `);
      }
    } finally {
      go.disabled = false;
    }
    controls.find(({ error }) => error.textContent)?.input.focus();
  }

  const fieldsets = sets.map(({ title, controls }) =>
    el(
      "fieldset",
      {},
      title && el("legend", {}, title),
      el(
        "div.fields",
        {},
        controls.map(({ node }) => node),
      ),
    ),
  );
  const footer = el("div.form-end", {}, general, cancel && button("Cancel", cancel), go);
  return el("form", { novalidate: true, onsubmit }, fieldsets, extra, footer);
}

/** A form in a modal dialog, which closes once `submit` has succeeded. */
export function dialog({ title, text, large, submit, ...options }) {
  const close = () => node.close();
  const content = form({ ...options, cancel: close, submit: (values) => submit(values).then(close) });
  const attributes = { "aria-label": title, onclose: () => node.remove() };
  const node = el(
    large ? "dialog.large" : "dialog",
    attributes,
    el("h2", {}, title),
    text && el("p.muted", {}, text),
    content,
  );
  document.body.append(node);
  node.showModal();
}
