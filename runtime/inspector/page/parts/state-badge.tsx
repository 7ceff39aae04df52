import type { ReactNode } from "react";
import type { Awaited } from "../../../../store/index/summary.ts";

type Tone = "active" | "waiting" | "closed" | "failed";

/** Each tone has a sign and a line of its own, so that none depends on its colour. */
export const signs: Record<Tone, string> = { active: "●", waiting: "◐", closed: "■", failed: "✕" };

export function toneOf(state: string): Tone {
  if (/^(active|running|working)$/.test(state)) return "active";
  if (/^(dead|failed|damaged|offline|held|denied|refused)$/.test(state)) return "failed";
  if (/^(closed|stopped|finished|dormant|idle|done|cancelled|gone)$/.test(state)) return "closed";
  return "waiting";
}

export function StateBadge({ state }: { state: string }): ReactNode {
  const tone = toneOf(state);
  return (
    <span className={`badge ${tone}`}>
      <span aria-hidden="true">{signs[tone]}</span> <span className="word">{state}</span>
    </span>
  );
}

/** A session's state, or what it waits for if that is a person. */
export function SessionBadge({ state, awaits }: { state?: string; awaits?: Awaited }): ReactNode {
  const needs =
    (awaits?.approvals && "approval") ||
    (awaits?.outcomes && "settling") ||
    (awaits?.events && "an event");
  const shown = needs ? `needs ${needs}` : state;
  return shown && <StateBadge state={shown} />;
}
