// Keeps the page current, and says so loudly when it cannot. The server renders everything.

const EVERY = 5_000;
const PATIENCE = 15_000;

const stale = document.getElementById("stale");
let updated = Date.now();
let asked = 0;
let answered = 0;

/** The page that the server answers with. Throws an error worded for staff. */
async function load(url, options) {
  let response, page;
  try {
    response = await fetch(url, { ...options, signal: AbortSignal.timeout(PATIENCE) });
    page = new DOMParser().parseFromString(await response.text(), "text/html");
  } catch {
    throw new Error("The console does not answer; if your sign-in has ended, reload.");
  }
  if (response.ok && page.getElementById("live")) return page;
  if (response.status === 401) throw new Error("Reload the page to sign in again.");
  throw new Error(page.querySelector(".problem")?.textContent ?? `Error ${response.status}.`);
}

/** Gives `shown` the content of `fresh`, leaving in place what is equal or has the same id. */
function patch(shown, fresh) {
  const old = [...shown.childNodes];
  const wanted = [...fresh.childNodes].map((node, index) => {
    const kept = node.id && old.find((each) => each.id === node.id);
    if (!kept) return old[index]?.isEqualNode(node) ? old[index] : node;
    if (kept.tagName !== "FORM") patch(kept, node);
    return kept;
  });
  // Removing first means that what stays is not moved, which would take its focus away.
  for (const node of old) if (!wanted.includes(node)) node.remove();
  wanted.forEach((node, index) => {
    if (shown.childNodes[index] !== node) shown.insertBefore(node, shown.childNodes[index] ?? null);
  });
}

function warn(cause) {
  const seconds = Math.round((Date.now() - updated) / 1000);
  const age = seconds < 120 ? `${seconds} seconds` : `${Math.round(seconds / 60)} minutes`;
  stale.textContent = `Not updating: this page is ${age} old, and new alerts will not appear. ${cause}`;
  stale.hidden = false;
  document.title = "NOT UPDATING · clinicwatch";
}

async function refresh() {
  // A computer that slept, or a request that hangs, raises no error.
  if (stale.hidden && Date.now() - updated > PATIENCE && !document.hidden) warn("");
  const turn = ++asked;
  try {
    const page = await load(location.origin + location.pathname + location.search);
    if (turn < answered) return;
    patch(document.getElementById("live"), page.getElementById("live"));
    document.title = page.title;
    [answered, updated, stale.hidden] = [turn, Date.now(), true];
  } catch (error) {
    if (turn > answered) warn(error.message);
  }
}

/** Sends an answer without leaving the page, so that a failure does not cost the note. */
async function answer(form, button) {
  const { actor, note } = form.elements;
  const outcome = form.querySelector("output");
  const body = new URLSearchParams(new FormData(form, button));
  outcome.value = "";
  form.inert = true;
  try {
    const url = location.origin + form.getAttribute("action");
    // The redirect is followed, since a proxy's own, to its sign-in page, would look the same.
    await load(url, { method: "POST", body });
    if (actor) sessionStorage.actor = actor.value;
    note.value = "";
    await refresh();
  } catch (error) {
    outcome.value = `Your answer may not have been recorded. ${error.message}`;
  }
  form.inert = false;
}

function recallName() {
  for (const input of document.querySelectorAll("[name=actor]")) {
    input.value ||= sessionStorage.actor ?? "";
  }
}

document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  event.preventDefault();
  answer(event.target, event.submitter);
});

if ("live" in document.body.dataset) {
  recallName();
  setInterval(refresh, EVERY);
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
}
