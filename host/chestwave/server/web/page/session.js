// The page's header: the current user, logout, session expiry, and the connection banner.

import { fetchJson, getLastError, getOfflineSeconds, pollServer, postToken, renderPeriodically } from "./api.js";
import { createElement, setText, setTextOrHide } from "./dom.js";
import { discardAllEdits, hasUnsavedEdits } from "./drafts.js";
import { capitalize, formatRoundedDuration } from "./format.js";

const POLL_INTERVAL_MS = 1000;
/** The localStorage key of the dismissed cards. */
export const DISMISSED_STORAGE_KEY = `dismissed ${location.pathname}`;
const LOGOUT_FAILED_TEXT =
  "The server has not confirmed the log-out. " +
  "The page is cleared, and the session ends when this browser next reaches the server.";

const userLabel = document.getElementById("user");
const logoutButton = document.getElementById("log-out");
const banner = document.getElementById("offline");
const endReason = createElement("p", { role: "alert" });
const loginError = createElement("p.warn", { role: "status", hidden: "" });
const tokenInput = createElement("input", {
  type: "password",
  "aria-label": "Your token",
  placeholder: "Your token",
  autocomplete: "current-password",
  autocapitalize: "none",
  required: "",
});
// The form is in the document only after the session has ended, so that no password manager fills it while hidden.
const loginForm = createElement(
  "form.session-ended",
  { onsubmit: logInAgain },
  endReason,
  createElement("div.row", tokenInput, createElement("button.main", "Log in")),
  loginError,
);
const firstSession = Promise.withResolvers();
let session;
let hasLoggedOut = false;
let hasLogoutFailed = false;

export const getSession = async () => session ?? firstSession.promise;
export const isLoggedOut = () => hasLoggedOut;

function showUser(text) {
  setText(userLabel, text);
  userLabel.title = text;
}

/** Navigates to the login page, which states why the session ended. */
function openLoginPage() {
  sessionStorage.clear();
  location.replace(hasLoggedOut ? "login" : `login${location.hash}`);
}

/** Unsaved edits exist only in this document, so their author logs in again without leaving it. */
function handleSessionEnd(error) {
  if (!loginForm.isConnected && !hasUnsavedEdits()) return openLoginPage();
  const reason = error.startsWith("your session has ended") ? capitalize(error) : "Your session has ended";
  setText(endReason, `${reason}. Your unsaved corrections are still in this tab: log in here, then save them.`);
  showUser("");
  if (!loginForm.isConnected) banner.after(loginForm);
}

async function logInAgain(event) {
  event.preventDefault();
  const { error } = await postToken("login", tokenInput.value);
  setTextOrHide(loginError, error && `${capitalize(error)}.`);
  if (!error) loginForm.reset();
}

async function logOut(resetView) {
  if (hasUnsavedEdits() && !confirm("Log out and discard your unsaved corrections?")) return;
  // With this cookie, any later request of this browser ends the session, even if the tab is closed by then.
  document.cookie = session.logout_cookie;
  hasLoggedOut = true;
  document.querySelector("nav").hidden = true;
  loginForm.remove();
  discardAllEdits();
  resetView();
  showUser("");
  history.replaceState(null, "", location.pathname);
  sessionStorage.clear();
  localStorage.removeItem(DISMISSED_STORAGE_KEY);
  const response = await fetchJson("logout", { method: "POST" });
  if (response?.status === 200 || response?.status === 401) openLoginPage();
  else hasLogoutFailed = true;
}

function getBannerText() {
  if (hasLogoutFailed) return LOGOUT_FAILED_TEXT;
  const offlineSeconds = getOfflineSeconds();
  if (!offlineSeconds || hasLoggedOut || loginForm.isConnected) return "";
  const cause = getLastError()
    ? `The server reports an error: ${getLastError()}`
    : `No connection to the server for ${formatRoundedDuration(offlineSeconds)}`;
  return `${cause}. Nothing here is live.`;
}

/** Polls the session. Calls `resetView` on logout and when the user changes, as after a login in another tab. */
export function watchSession(resetView) {
  function updateSession({ body }) {
    if (hasLoggedOut) {
      // Either this response was in flight during the logout, or another tab has logged in since.
      if (hasLogoutFailed) location.reload();
      return;
    }
    const hasUserChanged = session && JSON.stringify(session) !== JSON.stringify(body);
    session = body;
    firstSession.resolve(session);
    showUser(`${body.name} · ${body.role} · ${body.study ? `study ${body.study}` : "all studies"}`);
    loginForm.remove();
    logoutButton.disabled = false;
    if (hasUserChanged) resetView();
  }

  const { signal } = new AbortController();
  logoutButton.addEventListener("click", () => logOut(resetView));
  pollServer({
    getPath: () => "api/session",
    getIntervalMs: () => POLL_INTERVAL_MS,
    signal,
    onResponse: updateSession,
    onUnauthorized: handleSessionEnd,
  });
  renderPeriodically(signal, () => setTextOrHide(banner, getBannerText()));
}
