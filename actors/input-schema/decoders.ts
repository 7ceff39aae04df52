// Reads the values that JSON has no type for from the strings that stand for them. A value is either
// taken as it was written or refused, where `new Date()` would guess a zone or move a day.
import type { JsonObject } from "../../protocol/json.ts";

type Decoded = { value: unknown } | { problem: string };

export interface Decoder {
  /** What the model is shown. */
  shown: JsonObject;
  /** `coerces` is set for `z.coerce`, which is left to take whatever it does not get wrong. */
  decode(given: unknown, coerces: boolean): Decoded;
}

const isoDate =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d(?::?\d\d)?)?)?$/i;
const digits = /^-?[0-9]+$/;
/** Turning a string into a bigint takes more than linear time. */
const maxDigits = 10_000;

/** The decoders, by the name that zod gives the type. */
export const decoders = new Map<string, Decoder>([
  ["date", { shown: { type: "string", format: "date-time" }, decode: decodeDate }],
  ["bigint", { shown: { type: "string", pattern: digits.source }, decode: decodeBigint }],
]);

function decodeDate(given: unknown, coerces: boolean): Decoded {
  const [, day, time, zone] = (typeof given === "string" && isoDate.exec(given)) || [];
  // `new Date()` takes February 30 for a day in March.
  if (day && new Date(day).toJSON()?.slice(0, 10) !== day)
    return { problem: `the day ${day} does not exist` };
  if (coerces || given instanceof Date) return { value: given };
  if (!day) return { problem: 'expected an ISO 8601 date, such as "2030-01-31T09:00:00Z"' };
  if (!time) return { value: new Date(day) };
  if (!zone) return { problem: 'the time has no zone: end it with "Z" or an offset like "+01:00"' };
  const offset = /z/i.test(zone) ? "Z" : `${zone.slice(0, 3)}:${zone.slice(3).slice(-2) || "00"}`;
  const value = new Date(`${day}T${time}${offset}`);
  return Number.isNaN(value.getTime())
    ? { problem: `the time ${time}${zone} does not exist` }
    : { value };
}

function decodeBigint(given: unknown, coerces: boolean): Decoded {
  if (coerces || typeof given === "bigint") return { value: given };
  if (Number.isSafeInteger(given)) return { value: BigInt(given as number) };
  if (Number.isInteger(given))
    return { problem: "a number this large may have been rounded: write it as a string of digits" };
  if (typeof given !== "string" || !digits.test(given))
    return { problem: 'expected an integer as a string of digits, such as "12"' };
  return given.length > maxDigits
    ? { problem: `expected at most ${maxDigits} digits` }
    : { value: BigInt(given) };
}
