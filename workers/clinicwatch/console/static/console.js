// Polls for a fresh copy of the page, and shows a warning when that fails. The server renders all
// the HTML.

const POLL_INTERVAL_MS = 5_000;
const TIMEOUT_MS = 15_000;

const staleBanner = document.getElementById("stale");
let updatedAt = Date.now();
// Polls are numbered, so that a slow reply cannot replace a newer one.
let lastPollSent = 0;
let lastPollShown = 0;

/** Fetches and parses a page. Throws an error whose message is written for staff. */
async function fetchPage(url, options) {
  let response, page;
  try {
    response = await fetch(url, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
    page = new DOMParser().parseFromString(await response.text(), "text/html");
  } catch {
    throw new Error("The console does not answer; if your sign-in has ended, reload.");
  }
  if (response.ok && page.getElementById("live")) return page;
  if (response.status === 401) throw new Error("Reload the page to sign in again.");
  throw new Error(page.querySelector(".error-detail")?.textContent ?? `Error ${response.status}.`);
}

/**
 * Gives `shown` the content of `fresh`. Nodes that are equal or have the same id stay in place, and
 * a form with an id is left untouched, so that what has been typed in it survives.
 */
function patch(shown, fresh) {
  const oldNodes = [...shown.childNodes];
  const newNodes = [...fresh.childNodes].map((node, index) => {
    const sameId = node.id && oldNodes.find((oldNode) => oldNode.id === node.id);
    if (!sameId) return oldNodes[index]?.isEqualNode(node) ? oldNodes[index] : node;
    if (sameId.tagName !== "FORM") patch(sameId, node);
    return sameId;
  });
  // Nodes are removed first so that the others need not move. A node that moves loses its focus.
  for (const node of oldNodes) if (!newNodes.includes(node)) node.remove();
  newNodes.forEach((node, index) => {
    if (shown.childNodes[index] !== node) shown.insertBefore(node, shown.childNodes[index] ?? null);
  });
}

function showStaleWarning(cause) {
  const seconds = Math.round((Date.now() - updatedAt) / 1000);
  const age = seconds < 120 ? `${seconds} seconds` : `${Math.round(seconds / 60)} minutes`;
  staleBanner.textContent = `Not updating: this page is ${age} old, and new alerts will not appear. ${cause}`;
  staleBanner.hidden = false;
  document.title = "NOT UPDATING · clinicwatch";
}

async function refresh() {
  // The page's age is checked too, because a computer that slept or a hung request raises no error.
  const isOverdue = Date.now() - updatedAt > TIMEOUT_MS;
  if (isOverdue && staleBanner.hidden && !document.hidden) showStaleWarning("");
  const poll = ++lastPollSent;
  try {
    const page = await fetchPage(location.origin + location.pathname + location.search);
    if (poll < lastPollShown) return;
    patch(document.getElementById("live"), page.getElementById("live"));
    document.title = page.title;
    lastPollShown = poll;
    updatedAt = Date.now();
    staleBanner.hidden = true;
  } catch (error) {
    if (poll > lastPollShown) showStaleWarning(error.message);
  }
}

/** Sends an answer without leaving the page, so that the note is not lost if that fails. */
async function submitAnswer(form, button) {
  const { actor, note } = form.elements;
  const errorOutput = form.querySelector("output");
  const body = new URLSearchParams(new FormData(form, button));
  errorOutput.value = "";
  form.inert = true;
  try {
    const url = location.origin + form.getAttribute("action");
    // The redirect is followed, because otherwise a proxy's redirect to its sign-in page would look
    // like success.
    await fetchPage(url, { method: "POST", body });
    if (actor) sessionStorage.actor = actor.value;
    note.value = "";
    await refresh();
    restoreActorName();
  } catch (error) {
    errorOutput.value = `Your answer may not have been recorded. ${error.message}`;
  }
  form.inert = false;
}

function restoreActorName() {
  for (const input of document.querySelectorAll("[name=actor]")) {
    input.value ||= sessionStorage.actor ?? "";
  }
}

document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  event.preventDefault();
  submitAnswer(event.target, event.submitter);
});

if ("live" in document.body.dataset) {
  restoreActorName();
  setInterval(refresh, POLL_INTERVAL_MS);
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
}
