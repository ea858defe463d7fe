// Requests to the server, polling, and the state of the connection.

const REQUEST_TIMEOUT_MS = 8000;
const OFFLINE_AFTER_S = 3;
const RETRY_DELAY_MS = 1000;
const RENDER_INTERVAL_MS = 200;

/**
 * Returns a function that gives the seconds since this call.
 * It reads both clocks, since performance.now() stops while the device sleeps and Date.now() can be set back.
 */
export function startStopwatch() {
  const wallStartMs = Date.now();
  const monotonicStartMs = performance.now();
  return () => Math.max(Date.now() - wallStartMs, performance.now() - monotonicStartMs) / 1000;
}

let getSecondsSinceResponse = startStopwatch();
let lastError = "";

/** Returns the error message of the latest poll, or "" if that poll succeeded or got no response. */
export const getLastError = () => lastError;

/** Returns the seconds since the last successful poll, or 0 if they do not exceed OFFLINE_AFTER_S. */
export function getOfflineSeconds() {
  const seconds = getSecondsSinceResponse();
  return seconds > OFFLINE_AFTER_S ? seconds : 0;
}

/**
 * Fetches `path`, and returns `{ status, body, getAgeSeconds }`, or null if no JSON response arrives in `timeoutMs`.
 * The age counts from the request, so it is never underestimated.
 */
export async function fetchJson(path, { signal, timeoutMs = REQUEST_TIMEOUT_MS, ...options } = {}) {
  const getAgeSeconds = startStopwatch();
  const controller = new AbortController();
  const abortRequest = () => controller.abort();
  const timeoutId = setTimeout(abortRequest, timeoutMs);
  signal?.addEventListener("abort", abortRequest);
  try {
    const response = await fetch(path, { ...options, signal: controller.signal });
    return { status: response.status, body: await response.json(), getAgeSeconds };
  } catch {
    return null;
  } finally {
    clearTimeout(timeoutId);
    signal?.removeEventListener("abort", abortRequest);
  }
}

/** Posts `token` to `path` as JSON, and returns the response's body, which has an `error` on failure. */
export async function postToken(path, token) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetchJson(path, { method: "POST", headers, body: JSON.stringify({ token }) });
  return response ? response.body : { error: "the server does not answer" };
}

/**
 * Fetches `getPath()` repeatedly, one request at a time and `getIntervalMs()` apart, until `signal` aborts.
 * `onResponse` gets each response with status 200 or 404, and `onUnauthorized` the error message of a 401.
 */
export async function pollServer({ getPath, getIntervalMs, signal, onResponse, onUnauthorized }) {
  while (!signal.aborted) {
    const response = await fetchJson(getPath(), { signal });
    if (signal.aborted) return;
    if (response?.status === 401) onUnauthorized?.(response.body.error);
    const hasResult = response?.status === 200 || response?.status === 404;
    lastError = (!hasResult && response?.body.error) || "";
    if (hasResult) {
      getSecondsSinceResponse = startStopwatch();
      onResponse(response);
    }
    await new Promise((resolve) => setTimeout(resolve, hasResult ? getIntervalMs() : RETRY_DELAY_MS));
  }
}

/** Calls `render` until `signal` aborts, since the displayed data ages even if no response arrives. */
export function renderPeriodically(signal, render) {
  const intervalId = setInterval(render, RENDER_INTERVAL_MS);
  document.addEventListener("visibilitychange", render, { signal });
  signal.addEventListener("abort", () => clearInterval(intervalId));
}
