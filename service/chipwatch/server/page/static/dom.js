// Building the page. Strings only ever become text nodes, never markup.

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

/** `el("p.muted", {id: "x"}, "text", node)`. Attributes named `on...` are listeners. */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = build(document.createElement(tag), attributes, children);
  if (classes.length) node.classList.add(...classes);
  return node;
}

export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Leaves an unchanged text alone, so that it stays selected and is not announced again. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const shown = new WeakMap();

/** Fill `node` with `make(data)`, unless it shows the same data already. */
export function fill(node, data, make) {
  const key = JSON.stringify(data);
  if (shown.get(node) === key) return;
  shown.set(node, key);
  node.replaceChildren(...[make(data)].flat().filter(Boolean));
}

const RING = "M12 3a9 9 0 1 0 0 18a9 9 0 1 0 0-18";
const ICONS = {
  ok: `${RING}M8 12.5l3 3l5-6`,
  warning: "M12 3.5L2.5 20h19zM12 10v4.5M12 17.3v.1",
  alarm: "M8.3 3h7.4L21 8.3v7.4L15.7 21H8.3L3 15.7V8.3zM9 9l6 6M15 9l-6 6",
  unknown: `${RING}M9.5 9.5a2.5 2.5 0 1 1 3.5 2.3c-.7.4-1 .9-1 1.7M12 16.8v.1`,
  live: "M2 13h4l3-8l5 14l3-6h5",
  held: `${RING}M10 9v6M14 9v6`,
  stale: `${RING}M5.7 5.7l12.6 12.6`,
  waiting: `${RING}M12 7v5l3 2`,
  search: "M10.5 4a6.5 6.5 0 1 0 0 13a6.5 6.5 0 1 0 0-13M15.5 15.5L21 21",
  tool: "M4 8h15l-4-4M20 16H5l4 4",
  back: "M15 5l-7 7l7 7",
  plus: "M12 5v14M5 12h14",
  download: "M12 4v11M7 11l5 5l5-5M5 20h14",
  file: "M6 3h8l4 4v14H6zM14 3v4h4M8.5 15h1.5l1.2-3l1.6 5l1.2-2h1.5",
  theme: `${RING}v18M12 7h4M12 10.3h6M12 13.7h6M12 17h4`,
};

export function icon(name) {
  return svg(
    "svg",
    { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" },
    svg("path", { d: ICONS[name] }),
  );
}

export function button(label, onclick, { symbol, kind = "plain", ...attributes } = {}) {
  return el(`button.${kind}`, { type: "button", onclick, ...attributes }, symbol && icon(symbol), label);
}

/** Resolves after `ms`, or at once when `signal` aborts. */
export function pause(ms, signal) {
  return new Promise((resolve) => {
    const done = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", done);
      resolve();
    };
    const timer = setTimeout(done, signal.aborted ? 0 : ms);
    signal.addEventListener("abort", done);
  });
}

/** Call `work` now and then again, `ms` after it ends, until `signal` aborts. One failure stops nothing. */
export async function repeat(work, ms, signal) {
  while (!signal.aborted) {
    try {
      await work();
    } catch (error) {
      reportError(error);
    }
    await pause(ms, signal);
  }
}
