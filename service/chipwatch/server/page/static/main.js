// Chooses the view: the token prompt, all sessions (#/), one (#/sessions/ID), or a file (#/recording).

import { SESSION_ID, access } from "./api.js";
import { pause } from "./dom.js";
import { sentence } from "./format.js";
import { notice } from "./frame.js";
import { overview } from "./overview.js";
import { acceptDrops, recording } from "./recording.js";
import { session } from "./session.js";
import { startTheme } from "./theme.js";
import { tokenPrompt } from "./token.js";

let current = null;

async function show() {
  current?.abort();
  const { signal } = (current = new AbortController());
  let granted = null;
  while ((granted = await access().catch((error) => error)) instanceof Error && !signal.aborted) {
    document.body.replaceChildren(
      granted.code === "foreign_origin"
        ? notice("The service refuses this address", sentence(granted.message))
        : notice("The service does not answer", "Trying again…"),
    );
    await pause(1000, signal);
  }
  if (signal.aborted) return;
  const id = location.hash.match(/^#\/sessions\/(.*)$/)?.[1];
  const { access: level, max_file_bytes: maxFileBytes } = granted;
  const context = { level, maxFileBytes, signal, restart: show };
  document.title = "Chipwatch";
  if (level === "none") document.body.replaceChildren(tokenPrompt(context));
  else if (location.hash === "#/recording") document.body.replaceChildren(recording(context));
  else document.body.replaceChildren(id && SESSION_ID.test(id) ? session(id, context) : overview(context));
}

startTheme();
acceptDrops();
window.addEventListener("hashchange", show);
// The pause keeps a proxy that answers 401 by itself from driving the page in a tight loop.
window.addEventListener("unauthorized", () => {
  current.abort();
  setTimeout(show, 500);
});
show();
