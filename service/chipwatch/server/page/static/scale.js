// The ranges of the charts' vertical axes.

const known = (values) => values.filter((value) => value != null);

function quantiles(values, share) {
  const sorted = known(values).sort((a, b) => a - b);
  const skip = Math.floor(share * sorted.length);
  return sorted.length ? [sorted[skip], sorted.at(-1 - skip)] : [];
}

/** [low, high] around `values`, with a margin, and at least `leastSpan` wide. Null if none is known. */
export function rangeOf(values, leastSpan = 0) {
  const [low, high] = quantiles(values, 0);
  if (low === undefined) return null;
  const half = 0.56 * Math.max(high - low, leastSpan) || 1;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

/**
 * The lead sets the scale, less its rarest outliers but with its newest value. Its band and the other estimators
 * may widen that by half to each side, and are cut off beyond. `leastSpan` keeps noise from looking like change.
 */
export function leadRange(lead, others, leastSpan) {
  const core = [...quantiles(lead, 0.01), ...known(lead).slice(-1)];
  if (!core.length)
    return rangeOf(
      others.flatMap((values) => quantiles(values, 0.05)),
      leastSpan,
    );
  const [low, high] = quantiles(core, 0);
  const reach = Math.max(high - low, leastSpan) / 2;
  const wanted = others.flatMap((values) => quantiles(values, 0.05));
  return rangeOf(
    [low, high, ...wanted.map((value) => Math.min(Math.max(value, low - reach), high + reach))],
    leastSpan,
  );
}
