// Polls for a fresh copy of the page, announces new alerts, and shows a warning when polling fails.
// The server renders all the HTML.

const POLL_INTERVAL_MS = 5_000;
const TIMEOUT_MS = 15_000;

const staleBanner = document.getElementById("stale");
const announcement = document.getElementById("announcement");
let pageTitle = document.title;
let updatedAt = Date.now();
// Polls are numbered, so that a slow reply cannot replace a newer one.
let lastPollSent = 0;
let lastPollShown = 0;
const seenAlerts = new Set(freshAlerts().map((alert) => alert.value));
const announcedAlerts = new Set();
const formsBeingSent = new Set();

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

/** Returns what a node must share with a fresh one to be updated in place. */
function keyOf(node) {
  return node.id || `${node.nodeName} ${node.getAttribute?.("href") ?? ""}`;
}

/**
 * Gives `shown` the attributes and content of `fresh`. It keeps every node that it can, so that the
 * focus, what has been typed, and a screen reader's place all survive.
 */
function patch(shown, fresh) {
  if (shown.isEqualNode(fresh) || shown.nodeName === "OUTPUT") return;
  if (shown.nodeType !== Node.ELEMENT_NODE) {
    shown.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of new Set([...shown.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === shown.getAttribute(name)) continue; // The reader sets `open`.
    if (value === null) shown.removeAttribute(name);
    else shown.setAttribute(name, value);
  }
  const unused = [...shown.childNodes];
  const children = [...fresh.childNodes].map((node) => {
    const index = unused.findIndex((oldNode) => keyOf(oldNode) === keyOf(node));
    if (index < 0) return node;
    const [oldNode] = unused.splice(index, 1);
    patch(oldNode, node);
    return oldNode;
  });
  for (const node of unused) node.remove();
  children.forEach((node, index) => {
    if (shown.childNodes[index] !== node) shown.insertBefore(node, shown.childNodes[index] ?? null);
  });
}

/** Shows a fresh copy of the page in place of this one. */
function show(page) {
  const focused = document.activeElement;
  const boxes = new Set(document.querySelectorAll("[type=checkbox]"));
  patch(document.getElementById("live"), page.getElementById("live"));
  // An alert that arrives while the form is shown must not be answered unseen with the others.
  for (const box of document.querySelectorAll("[type=checkbox]")) {
    if (boxes.size && !boxes.has(box)) box.checked = false;
  }
  // A node that is moved or removed loses the focus.
  if (document.activeElement !== focused) {
    const target = focused.isConnected ? focused : document.getElementById("main");
    target.focus({ preventScroll: true });
  }
  pageTitle = page.title;
  announceNewAlerts();
  restoreActorName();
}

function freshAlerts() {
  return [...document.querySelectorAll("#fresh-alerts data")];
}

/** Announces each alert once. The announcement stays until they are answered, or until a click. */
function announceNewAlerts() {
  const fresh = freshAlerts();
  const unseen = fresh.filter((alert) => !seenAlerts.has(alert.value));
  for (const { value } of unseen) {
    seenAlerts.add(value);
    announcedAlerts.add(value);
  }
  const words = describe(fresh.filter((alert) => announcedAlerts.has(alert.value)));
  // On a patient's page, the words alone would seem to be about that patient.
  const text = words && location.pathname !== "/" ? `${words}: see Alerts` : words;
  if (unseen.length || text !== announcement.textContent) announcement.textContent = text;
  const title = [words, pageTitle].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
}

function describe(alerts) {
  const urgent = alerts.filter((alert) => "urgent" in alert.dataset).length;
  if (alerts.length > 1) return `${alerts.length} new alerts${urgent ? `, ${urgent} urgent` : ""}`;
  if (alerts.length) return urgent ? "New urgent alert" : "New alert";
  return "";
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
    show(page);
    lastPollShown = poll;
    updatedAt = Date.now();
    staleBanner.hidden = true;
  } catch (error) {
    if (poll > lastPollShown) showStaleWarning(error.message);
  }
}

/** Sends a form without leaving the page, so that what was typed is not lost if that fails. */
async function submitForm(form, button) {
  const { actor, note, alert } = form.elements;
  const output = form.querySelector("output");
  const body = new URLSearchParams(new FormData(form, button));
  const count = body.getAll("alert").length;
  const subject = form.dataset.subject ?? "Your answer";
  const isIncomplete = alert && !count;
  output.className = isIncomplete ? "failed" : "";
  output.value = isIncomplete ? "Tick the alerts that you are answering." : "Sending…";
  if (isIncomplete) return;
  // The form is not disabled meanwhile, because that would take the focus from its button.
  formsBeingSent.add(form);
  try {
    const url = location.origin + form.getAttribute("action");
    // The redirect is followed, because otherwise a proxy's redirect to its sign-in page would look
    // like success.
    await fetchPage(url, { method: "POST", body });
    if (actor) sessionStorage.actor = actor.value;
    if (note) note.value = "";
    await refresh();
    output.value = `${subject}${count > 1 ? ` to ${count} alerts` : ""} is recorded.`;
  } catch (error) {
    output.className = "failed";
    output.value = `${subject} may not have been recorded. ${error.message}`;
  }
  formsBeingSent.delete(form);
}

function restoreActorName() {
  for (const input of document.querySelectorAll("[name=actor]")) {
    if (input !== document.activeElement) input.value ||= sessionStorage.actor ?? "";
  }
}

document.addEventListener("submit", (event) => {
  if (!event.target.querySelector("output")) return;
  event.preventDefault();
  if (!formsBeingSent.has(event.target)) submitForm(event.target, event.submitter);
});

document.addEventListener("click", () => {
  if (!announcement.textContent || !staleBanner.hidden) return;
  announcedAlerts.clear();
  announceNewAlerts();
});

if ("live" in document.body.dataset) {
  restoreActorName();
  setInterval(refresh, POLL_INTERVAL_MS);
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
}
