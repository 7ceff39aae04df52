import { type ReactNode, useState } from "react";
import { sessionAddress } from "../../../../protocol/names.ts";
import { usageText } from "../../../render/usage.ts";
import type { Item, ItemOf } from "../../history/items.ts";
import { act } from "../link.ts";
import { ActionButton } from "../parts/buttons.tsx";
import { ExcerptText } from "../parts/excerpt.tsx";
import { clockText, durationText } from "../parts/format.ts";
import { hrefOf } from "../route.ts";
import { Files } from "./files.tsx";
import { Allows, Decision, OutcomeFindings, Verdicts } from "./verdicts.tsx";

type Of<Kind extends Item["kind"]> = { item: ItemOf<Kind> } & RowContext;
type RowContext = { session: string; at?: number };

const inherited = "its original's, and not running here";
const labels: Partial<Record<string, string>> = {
  death: "✕ death",
  resumed: "◆ cold switch",
  cancel: "cancelled",
  steer: "user, steering",
  handoff: "⇄ handoff",
  rewind: "↶ rewind",
};

export function ItemRow({ item, ...context }: { item: Item } & RowContext): ReactNode {
  const label = item.kind === "line" ? item.label : item.kind;
  const { session, at } = context;
  // The link leads to where the item is whole, so that a fork from there has its reply or its result.
  const { seq, time } = item.end ?? item;
  return (
    <div className={item.isRewound ? "item rewound" : "item"} data-label={label}>
      <span className="who">
        {(item.kind === "model" && item.agent) || (labels[label] ?? label)}
        {item.isRewound && (
          <small title="A rewind has dropped this. The model no longer sees it.">dropped</small>
        )}
      </span>
      <div className="what">
        {label === "resumed" && "A new process went on from the transcript"}
        {item.kind === "line" && label === "state" && (
          <a
            href={hrefOf({ page: "chart", id: sessionAddress(session), at: time })}
            title="See this step on the chart"
          >
            {item.body.text}
          </a>
        )}
        {item.kind === "line" && label !== "resumed" && label !== "state" && (
          <ExcerptText
            excerpt={item.body}
            session={session}
            as={label === "reply" ? label : undefined}
          />
        )}
        {item.kind === "line" && item.files && <Files files={item.files} {...{ session, seq }} />}
        {item.kind === "line" && <Verdicts verdicts={item.verdicts} session={session} />}
        {item.kind === "line" && <Allows verdicts={item.verdicts} />}
        {item.kind === "model" && <Reply item={item} session={session} at={at} />}
        {item.kind === "call" && <Call item={item} session={session} at={at} />}
      </div>
      <a
        className="when"
        href={hrefOf({ page: "sessions", id: session, at: time })}
        title={`Go back to entry ${seq}`}
        tabIndex={-1}
      >
        #{seq} {clockText(time)}
      </a>
    </div>
  );
}

function Reply({ item, session, at }: Of<"model">): ReactNode {
  const { seq, body, thinking, usage, ms, error, verdicts } = item;
  const isThinking = ms === undefined && !!thinking && !body.text;
  return (
    <>
      {thinking && (
        <details open={isThinking}>
          <summary>Thinking</summary>
          <ExcerptText excerpt={thinking} session={session} className="quiet" as="thinking" />
        </details>
      )}
      {body.text && <ExcerptText excerpt={body} session={session} as="reply" />}
      {error && <div className={item.cancelled ? "text quiet" : "text error"}>{error}</div>}
      <Verdicts {...{ verdicts, session }} />
      <span className="facts">
        {ms === undefined ? (
          <span className="busy">
            {item.isInherited ? inherited : isThinking ? "thinking…" : "replying…"}
          </span>
        ) : (
          <span>{durationText(ms)}</span>
        )}
        {usage && usage.inputTokens + usage.outputTokens > 0 && <span>{usageText(usage)}</span>}
        <a href={hrefOf({ page: "sessions", id: session, at, options: { saw: String(seq) } })}>
          what it saw
        </a>
        <Allows verdicts={verdicts} />
      </span>
    </>
  );
}

function Call({ item, session, at }: Of<"call">): ReactNode {
  const { name, effect, node, approval, args, progress, result, code, ms, verdicts = [] } = item;
  const failed = code !== undefined && code !== "cancelled" && code !== "approval_required";
  const isSettledByPerson = item.unknown?.settled && !item.unknown.settled.late;
  const isWithheld = approval?.state === "withheld";
  const isUnsettled = item.unknown && !item.unknown.settled && !item.isInherited;
  const busyText = isUnsettled
    ? "waits to be settled"
    : item.session
      ? "no answer yet"
      : "running…";
  // A verdict that follows the decision is on the arguments that the approver gave.
  const before = verdicts.filter(
    ({ hook, seq }) => hook === "beforeTool" && seq < (approval?.seq ?? Infinity),
  );
  const after = verdicts.filter((verdict) => !before.includes(verdict));
  return (
    <div className={failed ? "call failed" : "call"}>
      <span className="facts">
        <strong>
          {item.session ? (
            <a href={hrefOf({ page: "sessions", id: item.session, at })}>{name}</a>
          ) : (
            name
          )}
        </strong>
        {effect && <span className={`effect ${effect}`}>{effect}</span>}
        {node && <a href={hrefOf({ page: "system", id: node, at })}>{node}</a>}
        {approval && (
          <span className={isWithheld ? "busy" : ""}>
            {approval.state}
            {approval.deferred && " in the background"}
            {isWithheld && item.isInherited && `, ${inherited}`}
          </span>
        )}
        {code === "cancelled" && <span>cancelled</span>}
        {item.cutOff && (
          <span
            className="busy"
            title="Its plugin died during the call, which ran again unless it had finished"
          >
            cut off
          </span>
        )}
        {item.undone && <span className="effect outward">↶ {item.undone}</span>}
        {ms !== undefined && !approval?.deferred && <span>{durationText(ms)}</span>}
        {ms === undefined && !isWithheld && (
          <span className="busy">{item.isInherited ? inherited : busyText}</span>
        )}
        <Allows verdicts={verdicts} />
      </span>
      {args.text !== "{}" && <ExcerptText excerpt={args} session={session} className="args" />}
      <Verdicts verdicts={before} session={session} />
      {approval && <Decision {...{ approval, verdicts, session }} />}
      <OutcomeFindings item={item} />
      <Verdicts verdicts={after} session={session} />
      {progress && (
        <div className={ms === undefined ? "progress busy" : "progress quiet"}>
          <span>progress {progress.count}</span>
          <ExcerptText key={progress.count} excerpt={progress.last} session={session} />
        </div>
      )}
      {result && !approval?.deferred && (
        <ExcerptText excerpt={result} session={session} className="result" />
      )}
      {code === "tool_failed" && node && !isSettledByPerson && <Stack node={node} call={item.id} />}
    </div>
  );
}

/** The stack of a tool's throw, which is in its plugin's log and not in the transcript. */
function Stack({ node, call }: { node: string; call: string }): ReactNode {
  const [stack, setStack] = useState<string | null>();
  const read = async (): Promise<void> => setStack(await act({ do: "stack", node, call }));
  if (stack) return <div className="text stack">{stack}</div>;
  return (
    <span className="facts">
      <ActionButton className="inline" run={read}>
        Where it was thrown
      </ActionButton>
      {stack === null &&
        "This machine's log has no stack for it. A plain Error is taken as meant, and has none."}
    </span>
  );
}
