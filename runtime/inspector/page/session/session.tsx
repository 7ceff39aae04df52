import type { ReactNode } from "react";
import { sessionAddress } from "../../../../protocol/names.ts";
import { usageText } from "../../../render/usage.ts";
import type { SessionView } from "../../views/session.ts";
import { useView } from "../link.ts";
import { useSettled } from "../parts/click-guard.ts";
import { useIsPast } from "../parts/clock.ts";
import { Empty } from "../parts/empty.tsx";
import { whenText } from "../parts/format.ts";
import { LongList } from "../parts/long-list.tsx";
import { SessionBadge } from "../parts/state-badge.tsx";
import { hrefOf, type PageRoute, withOptions } from "../route.ts";
import { Composer } from "./composer.tsx";
import { ItemRow } from "./item-row.tsx";
import { Approval, Settlement } from "./requests.tsx";
import { SessionActions } from "./session-actions.tsx";

const invariants = {
  I1: "Entries are well formed and in a possible order",
  I2: "Positions, epochs and call ids only go up",
  I3: "Every call has exactly one result",
  I4: "The rebuilt projection is what the model was shown",
};

export function SessionPane({ id, route }: { id: string; route: PageRoute }): ReactNode {
  const { view, error } = useView({ view: "session", at: route.at, session: id });
  const isOpen = view ? view.client === undefined && view.state !== "done" : !error;
  return (
    <div className="stage">
      {view ? <Conversation view={view} route={route} /> : <Empty title={error ?? ""} />}
      {route.at === undefined && isOpen && <Composer session={id} />}
    </div>
  );
}

function Conversation({ view, route }: { view: SessionView; route: PageRoute }): ReactNode {
  const { at, options: { saw } = {} } = route;
  const { id, state, attended, reason, breach, earlier, withheld, unsettled } = view;
  const working = attended ? "working" : "unfinished";
  const isSettled = useSettled(
    [...withheld, ...unsettled].map(({ of, seq }) => `${of} ${seq}`).join(),
  );
  return (
    <>
      <header className="bar">
        <a
          className="back"
          href={hrefOf({ ...withOptions(route, { saw: "" }), id: undefined })}
          aria-label="All sessions"
        >
          ‹
        </a>
        <h2>{view.actor ?? id}</h2>
        <SessionBadge
          state={state === "unfinished" ? working : (state ?? "not begun")}
          awaits={view.awaits}
        />
        <InvariantBadges breach={breach} />
        <SessionActions id={id} view={view} past={at !== undefined} />
      </header>
      <div className="bar">
        <nav className="tabs" aria-label="What is shown">
          <a href={hrefOf(withOptions(route, { saw: "" }))} aria-current={!saw}>
            Full transcript
          </a>
          <a href={hrefOf(withOptions(route, { saw: "last" }))} aria-current={!!saw}>
            What the model saw
          </a>
        </nav>
        <Facts view={view} at={at} />
      </div>
      <Profile view={view} at={at} />
      {(id !== route.id || view.isBeforeFork) && (
        <p className="banner">
          {route.id} had not been forked yet. This is what its original,{" "}
          {view.isBeforeFork ? view.forkedFrom : id}, had done.
        </p>
      )}
      {view.undoneAbove.length > 0 && (
        <p className="banner text">
          ↶ An undo in its parent has taken back:{"\n"}
          {view.undoneAbove.join("\n")}
        </p>
      )}
      {(breach ?? reason) && <p className="banner error">{breach ?? reason}</p>}
      {earlier > 0 && !saw && (
        <p className="banner">Scrub back to see the {earlier} rows before these.</p>
      )}
      {saw ? (
        <Shown id={id} at={at} saw={saw} />
      ) : (
        <LongList
          label="Transcript"
          rows={view.items}
          keyOf={({ seq, kind }, index) => `${index} ${seq} ${kind}`}
          render={(item) => <ItemRow item={item} session={id} at={at} />}
        />
      )}
      {withheld.length + unsettled.length > 0 && (
        <section className="approvals" aria-label="Calls that wait for a person">
          {withheld.map((approval) => (
            <Approval
              key={`${approval.of} ${approval.seq}`}
              session={id}
              {...{ approval, isSettled }}
            />
          ))}
          {unsettled.map((call) => (
            <Settlement key={`${call.of} ${call.seq}`} session={id} call={call} />
          ))}
        </section>
      )}
    </>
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

function Facts({ view, at }: { view: SessionView; at?: number }): ReactNode {
  const isOverdue = useIsPast(view.wakesAt) && at === undefined;
  const { id, usage, seq, chartState, wakesAt, parent, forkedFrom, client } = view;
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
        <span>
          {view.dormant
            ? "its timer waits for Resume"
            : `timer ${isOverdue ? "overdue since" : "at"} ${whenText(wakesAt)}`}
        </span>
      )}
      <span>{usageText(usage)}</span>
      <span>{seq.toLocaleString()} entries</span>
      {parent && (
        <span>
          {view.actor && `${id}, `}sub-agent of {link(parent)}
        </span>
      )}
      {forkedFrom && <span>forked from {link(forkedFrom)}</span>}
      {client !== undefined && <span>MCP client {client}</span>}
    </span>
  );
}

/** Whom the session is for, and which agent has it. Each links to the list of all such sessions. */
function Profile({ view, at }: { view: SessionView; at?: number }): ReactNode {
  const { owner, agent, metadata } = view;
  if ((owner ?? agent ?? metadata) === undefined) return null;
  return (
    <div className="bar profile facts">
      {Object.entries({ owner, agent }).map(
        ([key, name]) =>
          name !== undefined && (
            <span key={key}>
              {key}{" "}
              <a href={hrefOf({ page: "sessions", at, options: { [key]: name } })}>
                <bdi>{name}</bdi>
              </a>
            </span>
          ),
      )}
      {metadata && (
        <details>
          <summary>metadata</summary>
          <pre>{metadata}</pre>
        </details>
      )}
    </div>
  );
}

function Shown({ id, at, saw }: { id: string; at?: number; saw: string }): ReactNode {
  const seq = /^\d{1,15}$/.test(saw) ? Number(saw) : undefined;
  const { view, error } = useView({ view: "shown", at, session: id, seq });
  if (error || (view && !view.seq))
    return <Empty title={error ?? "The model has not been asked."} />;
  return (
    <>
      <p className="banner">
        {view &&
          `All that the model was shown in its call at entry ${view.seq}. Images and files are only named.`}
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
