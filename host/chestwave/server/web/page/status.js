// The current status of a recording. Every view decides from it whether to show data as live.
// `row` is the server's JSON description of the recording.

import { getOfflineSeconds } from "./api.js";
import { createElement, renderList } from "./dom.js";
import { capitalize, formatRoundedDuration } from "./format.js";

/**
 * Returns the status of `row`, which is `rowAgeSeconds` old. Data that is older than `staleSeconds` is not live.
 *
 * The result has `isLive`, `isStopped`, `measures` (null unless live), `ageText`, and the `reason` for missing measures.
 */
export function computeStatus(row, rowAgeSeconds, staleSeconds) {
  const delaySeconds = (row.delay_s ?? row.age_s) + rowAgeSeconds;
  const isRowStale = getOfflineSeconds() > 0 || (row.live && delaySeconds > staleSeconds);
  if (row.live && !isRowStale) {
    const ageText = `live · ${Math.ceil(delaySeconds)} s old`;
    return { isLive: true, isStopped: false, measures: row.now, ageText, reason: "starting" };
  }
  // Sensor Logger sends no end-of-recording message, so a phone without new data has most likely been stopped.
  if (row.phone && row.state === "silent" && !isRowStale) {
    const ageText = `stopped ${formatRoundedDuration(row.age_s + rowAgeSeconds)} ago`;
    return { isLive: false, isStopped: true, measures: null, ageText, reason: "the phone is no longer sending" };
  }
  let cause = "no data is arriving";
  if (isRowStale) cause = "no word from the server";
  else if (row.state === "behind") cause = "catching up";
  const ageText = `${formatRoundedDuration(delaySeconds)} old`;
  return { isLive: false, isStopped: false, measures: null, ageText, reason: `not live: ${cause}` };
}

export const hasSensorFault = (measures) => Object.keys(measures?.faults ?? {}).length > 0;

/** Returns the sort key of a recording's card, from 0 (most urgent) to 4. */
export function computePriority(row, { isLive, isStopped, measures }) {
  if (measures?.pause_s) return 0;
  if (isStopped) return 4;
  if (!isLive) return 1;
  const hasFinding = measures?.paradox || measures?.recent_pauses.length || hasSensorFault(measures);
  return hasFinding || row.problem || row.warnings.length ? 2 : 3;
}

/** Returns the unit of the rate, or the reason why there is no rate. */
export function getRateNote({ measures, reason }) {
  if (!measures) return reason;
  if (measures.rate_bpm != null) return "breaths/min";
  return measures.pause_s ? "no breath is seen" : measures.reason;
}

const formatTimeAgo = (seconds) => (seconds < 60 ? "just now" : `${Math.round(seconds / 60)} min ago`);

/** Yields [CSS class, text] for each badge of the live `measures`. */
function* generateMeasureBadges({ pause_s, recent_pauses, activity, paradox, faults }) {
  if (pause_s) yield ["pause", `Pause ${formatRoundedDuration(pause_s)}`];
  if (recent_pauses.length) {
    const { length_s, ago_s } = recent_pauses.at(-1);
    const otherCount = recent_pauses.length - 1;
    const otherText = otherCount ? `, and ${otherCount} more in 10 min` : "";
    yield ["recent-pause", `Paused for ${formatRoundedDuration(length_s)} ${formatTimeAgo(ago_s)}${otherText}`];
  }
  const latestAgeByKind = new Map(activity.map(({ kind, ago_s }) => [kind, ago_s]));
  for (const [kind, ago_s] of latestAgeByKind) yield ["activity", `${capitalize(kind)} ${formatTimeAgo(ago_s)}`];
  if (paradox) yield ["paradox", "Paradoxical breathing"];
  const sensorsByFault = Map.groupBy(Object.keys(faults ?? {}), (sensor) => faults[sensor]);
  for (const [fault, sensors] of sensorsByFault) {
    yield ["fault", `Sensor${sensors.length > 1 ? "s" : ""} ${sensors.join(", ")} ${fault}`];
  }
}

export function renderBadges(element, row, { measures }) {
  const badges = measures ? [...generateMeasureBadges(measures)] : [];
  if (row.problem) badges.push(["fault", row.problem]);
  for (const warning of row.warnings) badges.push(["fault", capitalize(warning)]);
  if (row.phone) badges.push(["source", "phone"]);
  if (row.simulated) badges.push(["simulated", "simulated"]);
  renderList(element, badges, ([className, text]) => createElement(`span.badge.${className}`, text));
}

/** Puts `text` in the tab's title, where it is visible while another tab is active. */
export function setDocumentTitle(text) {
  const title = text ? `${text} · Chestwave` : "Chestwave";
  if (document.title !== title) document.title = title;
}
