import { type ReactNode, useState } from "react";
import type { Excerpt, Item } from "../../history/conversation.ts";
import { act } from "../link.ts";
import { ActionButton } from "../parts/buttons.tsx";
import { clockText, durationText } from "../parts/format.ts";
import { hrefOf } from "../route.ts";

type Of<Kind extends Item["kind"]> = { item: Extract<Item, { kind: Kind }> } & RowContext;
type RowContext = { session: string; at?: number };

const labels: Partial<Record<string, string>> = { death: "✕ death", resumed: "◆ cold switch" };

export function ItemRow({ item, ...context }: { item: Item } & RowContext): ReactNode {
  const label = item.kind === "line" ? item.label : item.kind;
  const { session, at } = context;
  return (
    <div className="item" data-label={label}>
      <span className="who">{labels[label] ?? label}</span>
      <div className="what">
        {label === "resumed" && "A new process went on from the transcript"}
        {item.kind === "line" && label !== "resumed" && (
          <Text excerpt={item.body} session={session} />
        )}
        {item.kind === "model" && <Reply item={item} session={session} at={at} />}
        {item.kind === "call" && <Call item={item} session={session} at={at} />}
      </div>
      <a
        className="when"
        href={hrefOf({ page: "sessions", id: session, at: item.time })}
        title={`Go back to entry ${item.seq}`}
        tabIndex={-1}
      >
        #{item.seq} {clockText(item.time)}
      </a>
    </div>
  );
}

function Reply({ item, session, at }: Of<"model">): ReactNode {
  const { seq, body, thinking, usage, ms, error } = item;
  return (
    <>
      {thinking && (
        <details>
          <summary>Thinking</summary>
          <div className="text quiet">{thinking}</div>
        </details>
      )}
      {body.text && <Text excerpt={body} session={session} />}
      {error && <div className="text error">{error}</div>}
      <span className="facts">
        {ms === undefined ? (
          <span className="busy">replying…</span>
        ) : (
          <span>{durationText(ms)}</span>
        )}
        {usage && usage.inputTokens + usage.outputTokens > 0 && (
          <span>
            {usage.inputTokens} tokens in, {usage.outputTokens} out
          </span>
        )}
        <a href={hrefOf({ page: "sessions", id: session, at, saw: String(seq) })}>what it saw</a>
      </span>
    </>
  );
}

function Call({ item, session, at }: Of<"call">): ReactNode {
  const { name, effect, node, approval, args, result, failed, ms } = item;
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
        {approval && <span className={approval === "withheld" ? "busy" : ""}>{approval}</span>}
        {item.undone && <span className="effect outward">↶ {item.undone}</span>}
        {ms !== undefined && <span>{durationText(ms)}</span>}
        {ms === undefined && approval !== "withheld" && (
          <span className="busy">{item.session ? "no answer yet" : "running…"}</span>
        )}
      </span>
      {args.text !== "{}" && <Text excerpt={args} session={session} className="args" />}
      {result && <Text excerpt={result} session={session} className="result" />}
    </div>
  );
}

interface TextProps {
  excerpt: Excerpt;
  session: string;
  className?: string;
}

function Text({ excerpt: { text, cut }, session, className = "" }: TextProps): ReactNode {
  const [whole, setWhole] = useState<string>();
  const toggle = async (): Promise<void> =>
    setWhole(whole ? undefined : await act({ do: "read", session, seq: cut ?? 0 }));
  return (
    <div className={`text ${className}`}>
      {whole ?? text}
      {cut && (
        <ActionButton className="inline" run={toggle}>
          {whole ? "Show less" : "… show all"}
        </ActionButton>
      )}
    </div>
  );
}
