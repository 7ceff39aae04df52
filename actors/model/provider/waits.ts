import { allKnown } from "../dialects.ts";

const unitsMs: [RegExp, number][] = [
  [/^(ms|milli)/, 1],
  [/^s/, 1000],
  [/^m/, 60_000],
  [/^h/, 3_600_000],
];

/** How long a provider asks us to wait, in its headers or else in the `words` of its error. */
export function waitAskedFor(headers: Record<string, string> = {}, words = ""): number | undefined {
  const after = headers["retry-after"] ?? "";
  const captured = (pattern: RegExp): string => pattern.exec(words)?.[1] ?? "";
  const candidates = [
    Number.parseFloat(headers["retry-after-ms"] ?? ""),
    // Retry-After holds seconds or a date.
    /^\d+(\.\d+)?$/.test(after) ? Number(after) * 1000 : Date.parse(after) - Date.now(),
    ...allKnown("wait").map((pattern) => durationMs(captured(pattern))),
    ...allKnown("waitUntil").map((pattern) => Number.parseInt(captured(pattern), 10) - Date.now()),
    // OpenAI and Groq say when each limit is reset. Only one that is used up is worth waiting for.
    ...["tokens", "requests"].map((limit) =>
      headers[`x-ratelimit-remaining-${limit}`] === "0"
        ? durationMs(headers[`x-ratelimit-reset-${limit}`] ?? "")
        : Number.NaN,
    ),
  ];
  const ms = candidates.find(Number.isFinite);
  return ms === undefined ? undefined : Math.max(0, Math.ceil(ms));
}

/** Parses "1m30.5s", "644ms" or "33 seconds". Returns NaN if `text` is not a duration. */
function durationMs(text: string): number {
  const terms = [...text.toLowerCase().matchAll(/([\d.]+) ?([a-z]+)/g)].map(
    ([, count, unit = ""]) => Number(count) * Number(unitsMs.find(([is]) => is.test(unit))?.[1]),
  );
  return terms.length > 0 ? terms.reduce((sum, term) => sum + term) : Number.NaN;
}
