import type { ReactNode } from "react";
import { sessionAddress } from "../../../../protocol/names.ts";
import type { InboxRow } from "../../views/inbox.ts";
import { act, useView } from "../link.ts";
import { ActionButton } from "../parts/buttons.tsx";
import { useSettled } from "../parts/click-guard.ts";
import { useNow } from "../parts/clock.ts";
import { Empty } from "../parts/empty.tsx";
import { durationText, whenText } from "../parts/format.ts";
import { hrefOf } from "../route.ts";
import { Approval, EventButton, Settlement } from "../session/requests.tsx";
import "./inbox.css";

export function InboxPage(): ReactNode {
  const { view, error } = useView({ view: "inbox" });
  const rows = view?.rows ?? [];
  const isSettled = useSettled(
    rows
      .map(
        ({ id, approvals, unsettled }) =>
          `${id} ${[...approvals, ...unsettled].map(({ seq }) => seq)}`,
      )
      .join(),
  );
  const now = useNow();
  if (!view) return error && <Empty title={error} />;
  if (rows.length === 0)
    return (
      <Empty title="Nothing waits for a person.">
        <p>
          Calls that need approval or whose outcome is unknown, charts that wait for an event, and
          sessions on hold are listed here.
        </p>
      </Empty>
    );
  return (
    <div className="sheet">
      <header>
        <h2>Waiting for a person</h2>
        <span className="quiet">The one that has waited longest is first.</span>
      </header>
      {rows.map((row) => (
        <Waiting key={row.id} {...{ row, now, isSettled }} />
      ))}
      {view.more && (
        <p className="quiet">More are waiting. They are listed as these are dealt with.</p>
      )}
    </div>
  );
}

function Waiting({
  row,
  now,
  isSettled,
}: {
  row: InboxRow;
  now: number;
  isSettled: boolean;
}): ReactNode {
  const { id: session, about, since, chartState, wakesAt, approvals, events, held } = row;
  return (
    <article className={held === undefined ? "tile waiting" : "tile failed"} data-session={session}>
      <header>
        <a href={hrefOf({ page: "sessions", id: session })}>{session}</a>
        {row.owner !== undefined && <bdi className="owner">{row.owner}</bdi>}
        <span className="about">{about}</span>
        <span className="quiet" title={whenText(since)}>
          {now - since < 120_000 ? "just now" : `for ${durationText(now - since)}`}
        </span>
      </header>
      {approvals.map((approval) => (
        <Approval key={approval.seq} {...{ session, approval, isSettled }} />
      ))}
      {row.unsettled.map((call) => (
        <Settlement key={call.seq} {...{ session, call }} />
      ))}
      {events.length > 0 && (
        <div className="request">
          <div className="what">
            It waits for an event, in{" "}
            <a href={hrefOf({ page: "chart", id: sessionAddress(session) })}>{chartState}</a>
            {wakesAt && (
              <div className="quiet">
                A timer {wakesAt < now ? "was" : "is"} due at {whenText(wakesAt)}.
              </div>
            )}
          </div>
          <div className="buttons">
            {events.map((type) => (
              <EventButton key={type} label={type} accepts={events} {...{ session, type }} />
            ))}
          </div>
        </div>
      )}
      {held !== undefined && (
        <div className="request">
          <div className="what text">It is on hold. {held}</div>
          <ActionButton inert={!isSettled} run={() => act({ do: "resume", session })}>
            Resume
          </ActionButton>
        </div>
      )}
    </article>
  );
}
