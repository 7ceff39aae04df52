// What hooks and people have decided about a prompt, a call or a reply. `ItemRow` shows it in that item's row.
import type { ReactNode } from "react";
import type { Ruling } from "../../../../protocol/hooks.ts";
import type { ItemApproval, ItemOf, ItemUnknown, ItemVerdict } from "../../history/items.ts";
import { ExcerptText } from "../parts/excerpt.tsx";
import { whenText } from "../parts/format.ts";

type VerdictsProps = { verdicts?: ItemVerdict[]; session: string };

const subjects: Record<ItemVerdict["hook"], string> = {
  beforePrompt: "the prompt",
  beforeTool: "the call",
  afterTool: "the result",
  afterReply: "the reply",
};
const wordings: Record<Ruling["verdict"], [verb: string, tone: string]> = {
  allow: ["allowed", "closed"],
  rewrite: ["rewrote", "rewritten"],
  ask: ["asked for approval of", "waiting"],
  deny: ["denied", "failed"],
  failed: ["failed, and so denied", "failed"],
};

/** Shows every ruling but the plain allows, which are left to `Allows`. */
export function Verdicts({ verdicts = [], session }: VerdictsProps): ReactNode {
  return verdicts.map(({ seq, hook, rulings, deny, isClear, args }) => {
    const notable = rulings.filter(({ verdict }) => verdict !== "allow");
    const isExplained = notable.some(({ verdict }) => verdict === "deny" || verdict === "failed");
    if (notable.length === 0 && deny === undefined) return null;
    return (
      <div key={seq} className="rulings">
        {[...notable.entries()].map(([nth, ruling]) => (
          <RulingLine key={nth} {...{ hook, ruling, isClear }} />
        ))}
        {deny !== undefined && !isExplained && <div className="ruling failed text">{deny}</div>}
        {args && <ExcerptText excerpt={args} session={session} className="args changed" />}
      </div>
    );
  });
}

export function Allows({ verdicts = [] }: Pick<VerdictsProps, "verdicts">): ReactNode {
  const allows = verdicts.flatMap(({ hook, rulings }) =>
    rulings.filter(({ verdict }) => verdict === "allow").map((ruling) => ({ hook, ruling })),
  );
  if (allows.length === 0) return null;
  return (
    <details className="allows">
      <summary>{allows.length === 1 ? "1 hook" : `${allows.length} hooks`} allowed</summary>
      {[...allows.entries()].map(([nth, each]) => (
        <RulingLine key={nth} {...each} />
      ))}
    </details>
  );
}

type RulingProps = { hook: ItemVerdict["hook"]; ruling: Ruling; isClear?: boolean };

function RulingLine({ hook, ruling, isClear }: RulingProps): ReactNode {
  const isMet = ruling.verdict === "ask" && isClear;
  const [verb, tone] = isMet
    ? ["had the approval that it wants for", "closed"]
    : wordings[ruling.verdict];
  return (
    <div className={`ruling text ${tone}`}>
      <b>{ruling.plugin}</b> {verb} {subjects[hook]}
      {ruling.reason && `: ${ruling.reason}`} <span className="quiet">({hook})</span>
    </div>
  );
}

interface DecisionProps {
  approval: ItemApproval;
  verdicts?: ItemVerdict[];
  session: string;
}

/** Shows what there is to say of an approval beyond its state: its terms, or who decided and how. */
export function Decision({ approval, verdicts = [], session }: DecisionProps): ReactNode {
  const { state, reason, expiresAt, by, lapsed, remark, args } = approval;
  const isToldByHook = verdicts.some(({ rulings }) => rulings.some((one) => one.reason));
  const sentences = [
    reason && !isToldByHook && `It needs approval: ${reason}`,
    state === "withheld" && expiresAt && `It is denied at ${whenText(expiresAt)}, unless approved`,
    lapsed && (lapsed === "expired" ? "Nobody decided in time" : "The request was withdrawn"),
    (by || remark || args) &&
      `${state === "approved" ? "Approved" : "Denied"}${by ? ` by ${by}` : ""}` +
        `${args ? ", with other arguments" : ""}${remark ? `: ${remark}` : ""}`,
  ].filter(Boolean);
  if (sentences.length === 0) return null;
  const tone = { withheld: "waiting", approved: "active", denied: "failed" }[state];
  return (
    <div className="rulings decision">
      <div className={`ruling text ${tone}`}>{sentences.join("\n")}</div>
      {args && <ExcerptText excerpt={args} session={session} className="args changed" />}
    </div>
  );
}

/** Shows what is known of an interrupted call: what its tool found out, and how it was settled. */
export function OutcomeFindings({
  item: { reconciled, unknown },
}: {
  item: ItemOf<"call">;
}): ReactNode {
  if (!reconciled && !unknown) return null;
  return (
    <div className="rulings outcome">
      {reconciled && (
        <div className="ruling text active">
          It was interrupted. Its tool checked, and found that it had{" "}
          {reconciled.happened
            ? "taken effect, so it was not run again."
            : "not taken effect, so it could run again."}
        </div>
      )}
      {unknown && (
        <div className="ruling text waiting">
          Its outcome {unknown.settled ? "was" : "is"} unknown: {unknown.reason}
        </div>
      )}
      {unknown?.settled && <div className="ruling text active">{settledText(unknown.settled)}</div>}
    </div>
  );
}

function settledText({ happened, by, late }: NonNullable<ItemUnknown["settled"]>): string {
  if (late) return "Settled by the tool's own answer, which came late.";
  return `Settled${by ? ` by ${by}` : ""}: it ${happened ? "happened" : "did not happen"}.`;
}
