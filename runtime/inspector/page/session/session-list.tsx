// The list of sessions, with its search and filters. They are kept in the route, so a search can be
// bookmarked. The chosen session's sub-agents are shown beneath it, as a tree.
import { Fragment, type ReactNode, useEffect, useId, useMemo, useState } from "react";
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

function filterOf(options: Partial<Record<string, string>>): Filter {
  const { q, state, owner, agent, since = "", after = "" } = options;
  const [, time, id] = /^(\d+) (.+)/.exec(after) ?? [];
  const states = sessionStatuses.filter((each) => each === state);
  const period = periods.get(since);
  return {
    search: q,
    states: states.length > 0 ? states : undefined,
    // A sub-agent is listed beneath its parent, unless a search, an agent or a state may be meant to find it.
    parent: q || agent || states.length > 0 ? undefined : null,
    owner: owner || undefined,
    agent: agent || undefined,
    updatedSince: period && Date.now() - period,
    after: id ? [Number(time), id] : undefined,
  };
}

export function SessionList({ route }: { route: PageRoute }): ReactNode {
  const { id, at, options: { q, state, owner, agent, since, after } = {} } = route;
  const [typed, type] = useTyped(q);
  const filter = useMemo(
    () => filterOf({ q, state, owner, agent, since, after }),
    [q, state, owner, agent, since, after],
  );
  const { view, error } = useView({ view: "sessions", at, filter });
  const narrow = (options: PageRoute["options"]): void =>
    replaceRoute(withOptions(route, { ...options, after: "" }));
  const isNarrowed = !!(q ?? state ?? owner ?? agent ?? since ?? after);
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
        <div className="names">
          <NameFilter
            label="Owner"
            value={owner}
            names={view?.owners}
            set={(owner) => narrow({ owner })}
          />
          <NameFilter
            label="Agent"
            value={agent}
            names={view?.agents}
            set={(agent) => narrow({ agent })}
          />
        </div>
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

/** A field's text. The route takes it a moment later, and a link may change the route too. */
function useTyped(inRoute = ""): [string, (text: string) => void] {
  const [typed, type] = useState(inRoute);
  useEffect(() => type(inRoute), [inRoute]);
  return [typed, type];
}

interface NameFilterProps {
  label: string;
  value: string | undefined;
  names: string[] | undefined;
  set(name: string): void;
}

/** Takes a whole name. There may be far more owners than a menu could hold, so `names` are only suggested. */
function NameFilter({ label, value, names = [], set }: NameFilterProps): ReactNode {
  const [typed, type] = useTyped(value);
  const list = useId();
  if (names.length === 0 && !value) return null;
  return (
    <>
      <input
        type="search"
        aria-label={label}
        placeholder={`Any ${label.toLowerCase()}`}
        maxLength={1000}
        list={list}
        value={typed}
        onChange={({ target }) => {
          type(target.value);
          set(target.value);
        }}
      />
      <datalist id={list}>
        {names.map((name) => (
          <option key={name} value={name} />
        ))}
      </datalist>
    </>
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
  row: { id, actor, owner, agent, about, state, awaits, updated },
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
        <span className="whose">
          <bdi title="Owner">{owner}</bdi>
          {owner && agent && " · "}
          <span title="Agent">{agent}</span>
        </span>
        <span>{updated > 1 && whenText(updated)}</span>
      </span>
    </a>
  );
}

function hrefTo(id: string, route: PageRoute): string {
  return hrefOf({ ...withOptions(route, { saw: "" }), id });
}
