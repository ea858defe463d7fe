// Formatting and parsing of numbers and times.

export const MISSING_VALUE_TEXT = "–";

export function formatNumber(value, digits, unit = "") {
  return value == null ? MISSING_VALUE_TEXT : value.toFixed(digits) + unit;
}

export const capitalize = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const formatCount = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** Formats `seconds` in the same way as `format_duration` in core/text.py. */
export function formatDuration(seconds) {
  const roundedSeconds = Math.round(seconds);
  if (roundedSeconds < 120) return `${seconds < 10 ? Number(seconds.toPrecision(2)) : roundedSeconds} s`;
  if (roundedSeconds < 3600) {
    const remainder = roundedSeconds % 60;
    return `${Math.floor(roundedSeconds / 60)} min${remainder ? ` ${remainder} s` : ""}`;
  }
  const minutes = Math.round(seconds / 60);
  return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}

/** Formats a duration that may be null or many days long, such as an age, rounded to whole seconds. */
export function formatRoundedDuration(seconds) {
  if (seconds == null) return MISSING_VALUE_TEXT;
  return seconds >= 100 * 3600 ? `${Math.round(seconds / 86400)} days` : formatDuration(Math.round(seconds));
}

/** Formats the ISO 8601 time `started` in the recording's time zone, not the browser's. */
export function formatStartTime(started) {
  return started ? started.slice(0, 16).replace("T", " ") : MISSING_VALUE_TEXT;
}

/** Returns a suffix such as " UTC+02:00", or "" if the ISO 8601 time `started` has no offset. */
export function formatUtcOffset(started) {
  const offset = started.match(/[+-]\d\d:\d\d$/)?.[0];
  return offset ? ` UTC${offset}` : "";
}

/** Formats `time` in seconds as h:mm:ss with `digits` decimals, like `format_timestamp` in core/text.py. */
export function formatTimestamp(time, digits = 0) {
  const totalSeconds = Math.max(0, digits ? Number(time.toFixed(digits)) : Math.floor(time));
  const hours = Math.floor(totalSeconds / 3600);
  const minutes = String(Math.floor(totalSeconds / 60) % 60).padStart(2, "0");
  const seconds = (totalSeconds % 60).toFixed(digits).padStart(digits ? digits + 3 : 2, "0");
  return `${hours}:${minutes}:${seconds}`;
}

/** Parses h:mm:ss, m:ss or a number of seconds. Returns seconds, or NaN for any other `text`. */
export function parseTimestamp(text) {
  const normalized = text.trim().replace(",", ".");
  if (!/^\d+(:[0-5]?\d){0,2}(\.\d*)?$/.test(normalized)) return NaN;
  return normalized.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
}

/** Formats the time of day `time` seconds after the ISO 8601 time `started`, in the recording's time zone. */
export function formatTimeOfDay(started, time) {
  const startSeconds = parseTimestamp(started.match(/T([\d:.]+)/)[1]);
  return formatTimestamp((startSeconds + time) % 86400).padStart(8, "0");
}
