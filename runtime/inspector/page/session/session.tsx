import type { ReactNode } from "react";
import { sessionAddress } from "../../../../protocol/names.ts";
import type { SessionView } from "../../views/session.ts";
import { useView } from "../link.ts";
import { Empty } from "../parts/empty.tsx";
import { whenText } from "../parts/format.ts";
import { LongList } from "../parts/long-list.tsx";
import { StateBadge } from "../parts/state-badge.tsx";
import { hrefOf, type PageRoute } from "../route.ts";
import { Composer } from "./composer.tsx";
import { ItemRow } from "./item-row.tsx";
import { Approvals, SessionActions } from "./session-actions.tsx";

const invariants = {
  I1: "Entries are well formed and in a possible order",
  I2: "Positions, epochs and call ids only go up",
  I3: "Every call has exactly one result",
  I4: "The rebuilt projection is what the model was shown",
};

export function SessionPane({ id, route }: { id: string; route: PageRoute }): ReactNode {
  const { at, saw } = route;
  const { view, error } = useView({ view: "session", at, session: id });
  if (!view) return <div className="stage">{error && <Empty title={error} />}</div>;
  const { state, attended, reason, breach, earlier } = view;
  const working = attended ? "working" : "unfinished";
  return (
    <div className="stage">
      <header className="bar">
        <h2>{id}</h2>
        <StateBadge state={state === "unfinished" ? working : (state ?? "not begun")} />
        <InvariantBadges breach={breach} />
        <SessionActions id={id} view={view} past={at !== undefined} />
      </header>
      <div className="bar">
        <nav className="tabs" aria-label="What is shown">
          <a href={hrefOf({ ...route, saw: undefined })} aria-current={!saw}>
            Full transcript
          </a>
          <a href={hrefOf({ ...route, saw: "last" })} aria-current={!!saw}>
            What the model saw
          </a>
        </nav>
        <Facts id={id} view={view} at={at} />
      </div>
      {(breach ?? reason) && <p className="banner error">{breach ?? reason}</p>}
      {earlier > 0 && !saw && (
        <p className="banner">Scrub back to see the {earlier} rows before these.</p>
      )}
      {saw ? (
        <Shown id={id} route={route} />
      ) : (
        <LongList
          label="Transcript"
          rows={view.items}
          keyOf={({ seq, kind }, index) => `${index} ${seq} ${kind}`}
          render={(item) => <ItemRow item={item} session={id} at={at} />}
        />
      )}
      <Approvals id={id} withheld={view.withheld} />
      {at === undefined && view.client === undefined && state !== "done" && (
        <Composer session={id} />
      )}
    </div>
  );
}

/**
 * Shows a badge for each invariant. A replay stops at the first breach, so the others are unknown.
 */
function InvariantBadges({ breach }: { breach?: string }): ReactNode {
  return (
    <span className="verdict" data-verdict={breach ? "broken" : "holds"}>
      {Object.entries(invariants).map(([name, meaning]) => {
        const broken = breach?.includes(`breaks ${name}`);
        const [tone, sign] = broken ? ["failed", "✕"] : breach ? ["closed", "?"] : ["active", "✓"];
        return (
          <span key={name} className={`badge ${tone}`} title={meaning}>
            {name} {sign}
          </span>
        );
      })}
    </span>
  );
}

function Facts({ id, view, at }: { id: string; view: SessionView; at?: number }): ReactNode {
  const { usage, seq, chartState, wakesAt, parent, forkedFrom, client } = view;
  const link = (session: string): ReactNode => (
    <a href={hrefOf({ page: "sessions", id: session, at })}>{session}</a>
  );
  return (
    <span className="facts">
      <span>
        state{" "}
        <a href={hrefOf({ page: "chart", id: sessionAddress(id), at })}>{chartState || "none"}</a>
      </span>
      {wakesAt && (
        <span>{view.dormant ? "its timer waits for Resume" : `timer at ${whenText(wakesAt)}`}</span>
      )}
      <span>
        {usage.inputTokens.toLocaleString()} tokens in, {usage.outputTokens.toLocaleString()} out
      </span>
      <span>{seq.toLocaleString()} entries</span>
      {parent && <span>sub-agent of {link(parent)}</span>}
      {forkedFrom && <span>forked from {link(forkedFrom)}</span>}
      {client !== undefined && <span>MCP client {client}</span>}
    </span>
  );
}

function Shown({ id, route: { at, saw } }: { id: string; route: PageRoute }): ReactNode {
  const seq = /^\d{1,15}$/.test(saw ?? "") ? Number(saw) : undefined;
  const { view, error } = useView({ view: "shown", at, session: id, seq });
  if (error || (view && !view.seq))
    return <Empty title={error ?? "The model has not been asked."} />;
  return (
    <>
      <p className="banner">
        {view && `All that the model was shown in its call at entry ${view.seq}.`}
      </p>
      <LongList
        label="What the model saw"
        rows={view?.rows ?? []}
        keyOf={(_, index) => String(index)}
        render={({ role, text }) => (
          <div className="item" data-label={role}>
            <span className="who">{role}</span>
            <div className="what text shown">{text}</div>
          </div>
        )}
      />
    </>
  );
}
