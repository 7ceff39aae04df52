// The list of sessions, with its search and filters. They are kept in the route, so a search can be
// bookmarked. The chosen session's sub-agents are shown beneath it, as a tree.
import { Fragment, type ReactNode, useMemo, useState } from "react";
import { sessionStatuses } from "../../../../store/index/summary.ts";
import type { SessionRow } from "../../views/sessions.ts";
import type { Query } from "../../views/views.ts";
import { useView } from "../link.ts";
import { shortId, whenText } from "../parts/format.ts";
import { SessionBadge } from "../parts/state-badge.tsx";
import { hrefOf, type PageRoute, replaceRoute, withOptions } from "../route.ts";

type Filter = Extract<Query, { view: "sessions" }>["filter"];

const hour = 3_600_000;
const periods = new Map([
  ["hour", hour],
  ["day", 24 * hour],
  ["week", 168 * hour],
]);

function filterOf({ q, state, since = "", after = "" }: Partial<Record<string, string>>): Filter {
  const [, time, id] = /^(\d+) (.+)/.exec(after) ?? [];
  const states = sessionStatuses.filter((each) => each === state);
  const period = periods.get(since);
  return {
    search: q,
    states: states.length > 0 ? states : undefined,
    // A sub-agent is listed beneath its parent, unless a search or a state may be meant to find it.
    parent: q || states.length > 0 ? undefined : null,
    updatedSince: period && Date.now() - period,
    after: id ? [Number(time), id] : undefined,
  };
}

export function SessionList({ route }: { route: PageRoute }): ReactNode {
  const { id, at, options: { q, state, since, after } = {} } = route;
  const [typed, type] = useState(q ?? "");
  const filter = useMemo(() => filterOf({ q, state, since, after }), [q, state, since, after]);
  const { view, error } = useView({ view: "sessions", at, filter });
  const narrow = (options: PageRoute["options"]): void =>
    replaceRoute(withOptions(route, { ...options, after: "" }));
  const isNarrowed = !!(q ?? state ?? since ?? after);
  const rows = view?.rows ?? [];
  return (
    <nav className={id ? "session-list chosen" : "session-list"} aria-label="Sessions">
      <div className="bar">
        <input
          type="search"
          aria-label="Find a session"
          placeholder="Find by id, or by what was said"
          maxLength={200}
          value={typed}
          onChange={({ target }) => {
            type(target.value);
            narrow({ q: target.value });
          }}
        />
        <select
          aria-label="State"
          value={state ?? ""}
          onChange={({ target }) => narrow({ state: target.value })}
        >
          <option value="">Any state</option>
          {sessionStatuses.map((each) => (
            <option key={each}>{each}</option>
          ))}
        </select>
        <select
          aria-label="Last active"
          value={since ?? ""}
          onChange={({ target }) => narrow({ since: target.value })}
        >
          <option value="">Any time</option>
          {[...periods.keys()].map((each) => (
            <option key={each} value={each}>
              Last {each}
            </option>
          ))}
        </select>
        <a className="button" href={hrefOf({ page: "sessions" })}>
          New
        </a>
      </div>
      <div className="rows">
        {after && (
          <a className="paging" href={hrefOf(withOptions(route, { after: "" }))}>
            Back to the newest
          </a>
        )}
        {id && !isNarrowed ? (
          <WithFamily id={id} rows={rows} route={route} />
        ) : (
          rows.map((row) => <Row key={row.id} row={row} route={route} />)
        )}
        {view?.next && (
          <a className="paging" href={hrefOf(withOptions(route, { after: view.next.join(" ") }))}>
            Older sessions
          </a>
        )}
        {view && rows.length === 0 && !view.next && (
          <p className="quiet">
            {isNarrowed
              ? "None matches."
              : at
                ? "None had begun yet."
                : "There are no sessions yet."}
          </p>
        )}
        {error && <p className="error">{error}</p>}
      </div>
    </nav>
  );
}

function WithFamily({
  id,
  rows,
  route,
}: {
  id: string;
  rows: SessionRow[];
  route: PageRoute;
}): ReactNode {
  const { view: family } = useView({ view: "family", at: route.at, session: id });
  const [root, ...subAgents] = family?.rows ?? [];
  const all = root && !rows.some((row) => row.id === root.id) ? [root, ...rows] : rows;
  return all.map((row) => (
    <Fragment key={row.id}>
      <Row row={row} route={route} />
      {row.id === root?.id && subAgents.length > 0 && (
        <ul className="tree" aria-label="Sub-agents">
          {subAgents.map(({ id, actor, depth, state, awaits, isUndone }) => (
            <li key={id}>
              <a
                href={hrefTo(id, route)}
                aria-current={id === route.id}
                title={id}
                style={{ paddingLeft: 10 + 14 * depth }}
              >
                <strong>{actor ?? shortId(id, 20)}</strong>
                {isUndone ? (
                  <span className="badge waiting">↶ undone</span>
                ) : (
                  <SessionBadge state={state} awaits={awaits} />
                )}
              </a>
            </li>
          ))}
          {family?.more && <li className="quiet">It has more sub-agents than can be listed.</li>}
        </ul>
      )}
    </Fragment>
  ));
}

function Row({
  row: { id, actor, about, state, awaits, updated },
  route,
}: {
  row: SessionRow;
  route: PageRoute;
}): ReactNode {
  return (
    <a className="row" href={hrefTo(id, route)} aria-current={id === route.id}>
      <strong title={id}>{actor ? `${actor} (${id})` : shortId(id, 26)}</strong>
      <span className="about">{about}</span>
      <span className="facts">
        <SessionBadge state={state} awaits={awaits} />
        <span>{updated > 1 && whenText(updated)}</span>
      </span>
    </a>
  );
}

function hrefTo(id: string, route: PageRoute): string {
  return hrefOf({ ...withOptions(route, { saw: "" }), id });
}
