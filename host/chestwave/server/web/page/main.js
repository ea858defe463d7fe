// The entry point of the page, which selects a view from the URL's hash.

import { mountOverview } from "./overview.js";
import { mountPhoneSetup } from "./phone.js";
import { mountRecording } from "./recording.js";
import { isLoggedOut, watchSession } from "./session.js";

let viewController = new AbortController();

/** Returns the hash of `url` without "#" and without the query, which the view handles. */
const getRoute = (url) => new URL(url).hash.slice(1).split("?")[0];

function renderRoute() {
  viewController.abort();
  viewController = new AbortController();
  const { signal } = viewController;
  const [, viewName, recordingId] = getRoute(location.href).match(/^\/(\w*)\/?([\w-]*)$/) ?? [];
  const main = document.querySelector("main");
  main.replaceChildren();
  document.title = "Chestwave";
  if (isLoggedOut()) return;
  if (viewName === "recording" && recordingId) mountRecording(main, signal, recordingId);
  else if (viewName === "phone") mountPhoneSetup(main, signal);
  else mountOverview(main, signal);
  scrollTo(0, 0);
}

addEventListener("hashchange", ({ oldURL, newURL }) => {
  if (getRoute(oldURL) !== getRoute(newURL)) renderRoute();
});
// A canvas does not follow the CSS colours until it is redrawn.
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", renderRoute);
new ResizeObserver(([{ target }]) => {
  document.documentElement.style.setProperty("--header-height", `${target.offsetHeight}px`);
}).observe(document.querySelector("header"));
watchSession(renderRoute);
renderRoute();
