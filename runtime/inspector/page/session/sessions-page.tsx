import { type ReactNode, useState } from "react";
import { useView } from "../link.ts";
import { Empty } from "../parts/empty.tsx";
import { shortId, whenText } from "../parts/format.ts";
import { StateBadge } from "../parts/state-badge.tsx";
import { hrefOf, type PageRoute } from "../route.ts";
import { Composer } from "./composer.tsx";
import "./session.css";
import { SessionPane } from "./session.tsx";

export function SessionsPage({ route }: { route: PageRoute }): ReactNode {
  const { id, at } = route;
  const [filter, setFilter] = useState("");
  const { view } = useView({ view: "sessions", at, filter });
  const none = view?.rows.length === 0 && !filter;
  return (
    <>
      <nav className="session-list" aria-label="Sessions">
        <div className="bar">
          <input
            type="search"
            aria-label="Find a session"
            placeholder="Find"
            maxLength={200}
            value={filter}
            onChange={({ target }) => setFilter(target.value)}
          />
          <a className="button" href={hrefOf({ page: "sessions" })}>
            New
          </a>
        </div>
        <div className="rows">
          {view?.rows.map((row) => (
            <a
              key={row.id}
              href={hrefOf({ page: "sessions", id: row.id, at })}
              aria-current={row.id === id}
            >
              <strong title={row.id}>{shortId(row.id, 26)}</strong>
              <span className="about">{row.about}</span>
              <span className="facts">
                {row.state && <StateBadge state={row.withheld ? "needs approval" : row.state} />}
                <span>{row.updated > 1 && whenText(row.updated)}</span>
              </span>
            </a>
          ))}
          {view?.more && (
            <p className="quiet">There are more. Find one by its id, or by what was said.</p>
          )}
          {view?.rows.length === 0 && filter && <p className="quiet">None matches.</p>}
        </div>
      </nav>
      {id ? (
        <SessionPane key={id} id={id} route={route} />
      ) : (
        <div className="stage">
          <Empty
            title={none ? "There are no sessions yet." : "Choose a session, or begin another."}
          >
            <p>
              Type a prompt below, or run <code>logos run "…"</code>.
            </p>
          </Empty>
          <Composer />
        </div>
      )}
    </>
  );
}
