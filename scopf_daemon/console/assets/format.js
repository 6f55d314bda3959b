// Numbers with their units, and times in the viewer's zone. An unknown number never looks like a small one.

export const UNITS = { flow: "% of rating", voltage: "% of nominal", active: "MW", reactive: "MVAr" };
export const KIND_NAMES = { flow: "Flows", voltage: "Voltages", active: "Active power", reactive: "Reactive power", collapse: "Voltage collapse" };

export const isKnown = Number.isFinite;

export function number(value, digits) {
  if (!isKnown(value)) return "unknown";
  const size = Math.abs(value);
  const shown = digits ?? (size >= 100 || size < 5e-5 ? 0 : size >= 10 ? 1 : size >= 0.1 ? 2 : size >= 0.01 ? 3 : 4);
  const fixed = { minimumFractionDigits: shown, maximumFractionDigits: shown, signDisplay: "negative" };
  return value.toLocaleString("en-US", fixed).replace("-", "−");
}

export function amount(value, unit, digits) {
  if (!isKnown(value)) return "unknown";
  return number(value, digits) + (/^[%°/]/.test(unit) || !unit ? "" : "\u00a0") + unit;
}

export const signed = (value, unit, digits) => (value > 0 ? "+" : "") + amount(value, unit, digits);

export const cost = (value) => amount(value, "/h", Math.abs(value) < 100 ? 2 : 0);

export function percent(ratio) {
  if (ratio > 0 && ratio < 0.001) return "<0.1%";
  return amount(isKnown(ratio) ? 100 * ratio : null, "%", Math.abs(ratio) < 0.1 && ratio !== 0 ? 1 : 0);
}

// With the digits that tell a probability of collapse from its budget.
export function probability(ratio) {
  if (!isKnown(ratio)) return "unknown";
  return ratio > 0 && ratio < 1e-8 ? "<0.000001%" : `${(100 * ratio).toLocaleString("en-US", { maximumSignificantDigits: 3 })}%`;
}

// Far past its budget, the ratio tells more of how small the budget is than of the grid.
export function use(ratio) {
  if (ratio > 100) return ">100×";
  return ratio >= 2 ? `${number(ratio, ratio < 10 ? 1 : 0)}×` : amount(isKnown(ratio) ? 100 * ratio : null, "%", 0);
}

// Near the rating, a whole percent would hide which side of it a flow is on.
export const loading = (percent) => amount(percent, "%", Math.abs(percent - 100) < 10 ? 1 : 0);

// As many decimals as it takes to tell a value from its limit, up to a point.
export function digitsApart(value, limit, unit) {
  const least = { "p.u.": 3, A: 0 }[unit] ?? 1;
  return [least, least + 1, least + 2].find((digits) => number(value, digits) !== number(limit, digits)) ?? least;
}

export function risk(value, { kind, unit }, weighting) {
  if (kind === "collapse") return probability(value);
  if (weighting === "probability") return percent(value);
  return amount(value, weighting === "quadratic" ? `(${unit})²` : unit);
}

export const count = (size, one, many = `${one}s`) => `${number(size, 0)} ${size === 1 ? one : many}`;

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function duration(seconds) {
  if (!isKnown(seconds)) return "unknown";
  const whole = Math.max(Math.round(seconds), 0);
  if (whole < 100) return `${whole} s`;
  if (whole < 600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  if (whole < 7200) return `${Math.round(whole / 60)} min`;
  return whole < 172800 ? `${number(whole / 3600, 1)} h` : `${number(whole / 86400, 0)} days`;
}

function formatter(fields) {
  const format = new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...fields });
  return (time) => format.format(new Date(time));
}

const CLOCK = { hour: "2-digit", minute: "2-digit" };
const DAY = { day: "numeric", month: "short" };
export const bareTime = formatter(CLOCK);
export const bareSeconds = formatter({ ...CLOCK, second: "2-digit" });
export const day = formatter(DAY);
export const time = formatter({ ...CLOCK, timeZoneName: "short" });
export const fullTime = formatter({ ...DAY, year: "numeric", ...CLOCK, second: "2-digit", timeZoneName: "short" });
export const zone = (at) =>
  new Intl.DateTimeFormat(undefined, { timeZoneName: "short" }).formatToParts(new Date(at)).find((part) => part.type === "timeZoneName").value;
