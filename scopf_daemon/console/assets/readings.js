// A pair of a limit and an outage in the field's words and units, and the order of pairs.

import * as format from "./format.js";
import { rank } from "./verdict.js";

const SIZE_PER_UNIT = { "% of nominal": 2, MW: 0.1, MVAr: 0.1 }; // as in security/levels.py

export const pairKey = (pair) => `${pair.contingency} ${pair.limit}`;

export const outageName = (pair) => (pair.contingency === "base" ? "none" : pair.contingency_name);

export const pairWords = (pair) =>
  `${format.sentence(pair.limit_name)}, ${pair.contingency === "base" ? "in the intact grid" : `if ${pair.contingency_name} is lost`}`;

const size = (pair) => (pair.kind === "collapse" ? 100 * pair.risk : (pair.expected_violation ?? pair.excess ?? Infinity) * (SIZE_PER_UNIT[pair.unit] ?? 1));

// Breaches go by level and then by physical size. The others go by how near they are to being one.
export const worstFirst = (pairs) =>
  pairs.toSorted((one, other) => rank(other.level) - rank(one.level) || (one.level === "none" ? other.budget_use - one.budget_use : size(other) - size(one)));

export const reserveWords = (lacking) => `${format.amount(Math.abs(lacking), "MW")} ${lacking > 0 ? "short" : "spare"}`;

// At the forecast, and short enough for a label.
export function shortReading(pair) {
  if (pair.kind === "collapse") return format.probability(pair.risk);
  if (!format.isKnown(pair.excess)) return "unknown";
  if (pair.limit.startsWith("reserve:")) return reserveWords(pair.excess);
  if (pair.value === null || pair.limit_value === null) return `${format.amount(Math.abs(pair.excess), pair.unit)} ${pair.excess > 0 ? "over" : "inside"}`;
  if (pair.kind === "flow") return format.loading((100 * pair.value) / pair.limit_value);
  return format.amount(pair.value, pair.value_unit, format.digitsApart(pair.value, pair.limit_value, pair.value_unit));
}

export function reading(pair) {
  const { value, limit_value: limit, value_unit: unit } = pair;
  if (pair.kind === "collapse") return `probability ${shortReading(pair)}, ${format.use(pair.budget_use)} its budget`.replace("% its", "% of its");
  if (value === null || limit === null || pair.limit.startsWith("reserve:")) return shortReading(pair);
  if (pair.kind === "flow") return `${format.amount(value, unit)}, ${shortReading(pair)}`;
  return `${shortReading(pair)}, limit ${format.number(limit, format.digitsApart(value, limit, unit))}`;
}
