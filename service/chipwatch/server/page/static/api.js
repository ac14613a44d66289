// The service's REST routes and socket, with the token. Addresses are relative, so a proxy may add a prefix.

const TOKEN_KEY = "chipwatch.token";
const TIMEOUT_MS = 10_000;

export const SESSION_ID = /^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$/;

export class ServiceError extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** Reads, writes or (with null) removes a setting. Kiosk browsers may forbid storage. */
export function stored(storage, key, value) {
  try {
    if (value === null) window[storage].removeItem(key);
    else if (value !== undefined) window[storage].setItem(key, value);
    return window[storage].getItem(key);
  } catch {
    return null;
  }
}

let token = stored("sessionStorage", TOKEN_KEY) ?? stored("localStorage", TOKEN_KEY);

export function setToken(value, remember = false) {
  token = value;
  stored("sessionStorage", TOKEN_KEY, value);
  stored("localStorage", TOKEN_KEY, remember ? value : null);
}

/** A refused token fires `unauthorized` on the window. `timeoutMs` of 0 waits until `signal` aborts. */
export async function request(method, path, body, { as = "json", timeoutMs = TIMEOUT_MS, signal } = {}) {
  const isFile = body instanceof Blob;
  const headers = {
    ...(token && { Authorization: `Bearer ${token}` }),
    ...(body && { "Content-Type": isFile ? "application/octet-stream" : "application/json" }),
  };
  let response, answer;
  try {
    response = await fetch(path, {
      method,
      headers,
      body: isFile ? body : body && JSON.stringify(body),
      signal: timeoutMs ? AbortSignal.timeout(timeoutMs) : signal,
      cache: "no-store",
    });
    answer = response.status === 204 ? null : await response[response.ok ? as : "json"]();
  } catch {
    throw new ServiceError("unreachable", "the service does not answer");
  }
  if (response.ok) return answer;
  if (response.status === 401) window.dispatchEvent(new Event("unauthorized"));
  throw new ServiceError(
    answer?.code ?? "unreachable",
    answer?.message ?? `the service answered ${response.status}`,
  );
}

export const get = (path) => request("GET", path);
export const sessionPath = (id) => `v1/sessions/${id}`;

/** `access` is "open", "write", "read" or "none". As a POST it carries Origin, and so meets any refusal. */
export const access = () => request("POST", "page/access");

export function subscribe(id, after) {
  const url = new URL(`${sessionPath(id)}/estimates?after=${after}`, document.baseURI);
  url.protocol = url.protocol.replace("http", "ws");
  const encoded = token && btoa(token).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return new WebSocket(url, ["chipwatch", ...(token ? [`bearer.${encoded}`] : [])]);
}

/** `source` is an address or a Blob. */
export function save(source, name) {
  const link = document.createElement("a");
  link.download = name;
  link.href = source instanceof Blob ? URL.createObjectURL(source) : source;
  link.click();
  if (source instanceof Blob) setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** A plain link streams to disk but cannot carry a token, so with one the file passes through memory. */
export async function downloadCsv(id, needsToken) {
  const path = `${sessionPath(id)}/history.csv`;
  save(needsToken ? await request("GET", path, null, { as: "blob", timeoutMs: 0 }) : path, `${id}.csv`);
}
