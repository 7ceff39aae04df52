import { allKnown, type Ending } from "../dialects.ts";

/** The endings from worst to best. A reply for which several reasons were given takes the worst. */
const bySeverity = [
  "interrupted",
  "refused",
  "filtered",
  "window",
  "length",
  "unknown",
  "normal",
] as const;

export type EndingOrUnknown = Ending | "unknown";

/** The SDK's own classes of reasons. It calls one that it does not know "other". */
const unifiedEndings: Record<string, Ending> = {
  stop: "normal",
  "tool-calls": "normal",
  length: "length",
  "content-filter": "filtered",
  error: "interrupted",
  interrupted: "interrupted",
};

interface FinishReasons {
  unified: string;
  /** The provider's own words. */
  raw: string[];
  /** The words of the provider behind a gateway, which may report any of them as "stop". */
  upstream: string[];
}

/** `normal` are the config's `normalFinishReasons`. */
export function endingOf(
  { unified, raw, upstream }: FinishReasons,
  normal: string[],
): EndingOrUnknown {
  const bySdk = Object.hasOwn(unifiedEndings, unified) ? unifiedEndings[unified] : undefined;
  const byWord = (word: string): Ending | undefined =>
    normal.includes(word)
      ? "normal"
      : bySeverity.find(
          (ending): ending is Ending =>
            ending !== "unknown" &&
            allKnown("endings").some((words) => words[ending]?.test(word.toLowerCase())),
        );
  // The SDK has judged only the last of the provider's words.
  const words = raw.length > 0 ? raw : [unified];
  const endings: (EndingOrUnknown | undefined)[] = [
    bySdk,
    ...words.map((word, i) => byWord(word) ?? ((i === words.length - 1 && bySdk) || "unknown")),
    ...upstream.map(byWord),
  ];
  return bySeverity.find((ending) => endings.includes(ending)) ?? "unknown";
}
