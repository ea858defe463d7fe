// Decoding of the signals that `quantize_signal` in data.py encodes: one byte per sample, and the range of each block.

const BLOCK_SIZE = 64;
const MAX_CODE = 254;
const MISSING_CODE = 255;
// The automatic scale includes this much on each side of the visible range, so that a pause looks flat.
const SCALE_MARGIN_S = 120;
// It ignores the most extreme blocks, so that a movement is clipped instead of flattening the breaths.
// Their count is limited to a fraction of all blocks.
const OUTLIER_BLOCK_COUNT = 7;
const MIN_OUTLIER_FRACTION = 0.015;
const MAX_OUTLIER_FRACTION = 0.12;

function decodeBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = characters.charCodeAt(index);
  return bytes;
}

export function decodeSignal(encoded) {
  const { start_s, rate_hz, unit } = encoded;
  const codes = decodeBase64(encoded.codes);
  const blockMinima = new Float32Array(decodeBase64(encoded.low).buffer);
  const blockMaxima = new Float32Array(decodeBase64(encoded.high).buffer);

  /** Returns the fractional sample index of `time`, clamped to the signal. */
  const timeToIndex = (time) => Math.max(0, Math.min(codes.length, (time - start_s) * rate_hz));
  const indexToTime = (index) => start_s + index / rate_hz;

  /** Returns the sample at `index`, or NaN if it is missing. */
  function getSample(index) {
    if (codes[index] === MISSING_CODE) return NaN;
    const block = Math.floor(index / BLOCK_SIZE);
    return blockMinima[block] + (codes[index] * (blockMaxima[block] - blockMinima[block])) / MAX_CODE;
  }

  /** Returns [min, max] of the samples between the times `from` and `to`, or [Infinity, -Infinity] if there is none. */
  function findExtrema(from, to) {
    const stopIndex = Math.ceil(timeToIndex(to));
    let index = Math.floor(timeToIndex(from));
    let min = Infinity;
    let max = -Infinity;
    while (index < stopIndex) {
      const isWholeBlock = index % BLOCK_SIZE === 0 && index + BLOCK_SIZE <= stopIndex;
      const low = isWholeBlock ? blockMinima[index / BLOCK_SIZE] : getSample(index);
      const high = isWholeBlock ? blockMaxima[index / BLOCK_SIZE] : low;
      // Unlike Math.min and Math.max, these comparisons skip NaN.
      if (low < min) min = low;
      if (high > max) max = high;
      index += isWholeBlock ? BLOCK_SIZE : 1;
    }
    return [min, max];
  }

  /** Returns [low, high] of the signal around the times `from` to `to`, without outliers. */
  function computeRobustRange(from, to) {
    const startBlock = Math.ceil(timeToIndex(from - SCALE_MARGIN_S) / BLOCK_SIZE);
    const stopBlock = Math.ceil(timeToIndex(to + SCALE_MARGIN_S) / BLOCK_SIZE);
    const minima = blockMinima.subarray(startBlock, stopBlock).filter(Number.isFinite).sort();
    const maxima = blockMaxima.subarray(startBlock, stopBlock).filter(Number.isFinite).sort();
    if (!minima.length) return [-1, 1];
    const unlimitedCount = Math.max(MIN_OUTLIER_FRACTION * minima.length, OUTLIER_BLOCK_COUNT);
    const outlierCount = Math.floor(Math.min(MAX_OUTLIER_FRACTION * minima.length, unlimitedCount));
    return [minima[outlierCount], maxima.at(-1 - outlierCount)];
  }

  return { unit, length: codes.length, timeToIndex, indexToTime, getSample, findExtrema, computeRobustRange };
}

/** Returns the last index in `sortedTimes` whose value is at most `time`, or -1. */
export function searchSorted(sortedTimes, time) {
  let low = -1;
  let high = sortedTimes.length;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sortedTimes[middle] <= time) low = middle;
    else high = middle;
  }
  return low;
}
