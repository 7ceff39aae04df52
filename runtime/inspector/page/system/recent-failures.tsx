import { type ReactNode, useState } from "react";
import { useView } from "../link.ts";
import { whenText } from "../parts/format.ts";
import { SessionBadge } from "../parts/state-badge.tsx";
import { hrefOf } from "../route.ts";

const dayMs = 86_400_000;
const maxShown = 3;

/** The sessions whose last turn has failed lately. Healthy processes would otherwise say that all is well. */
export function RecentFailures(): ReactNode {
  const [updatedSince] = useState(Date.now() - dayMs);
  const { view } = useView({
    view: "sessions",
    filter: { states: ["failed"], parent: null, updatedSince },
  });
  if (!view?.rows.length) return null;
  const all = hrefOf({ page: "sessions", options: { state: "failed", since: "day" } });
  return (
    <>
      <h2>Failed in the last day</h2>
      <div className="failures">
        {view.rows.slice(0, maxShown).map(({ id, state, reason, updated }) => (
          <a key={id} className="tile" href={hrefOf({ page: "sessions", id })}>
            <SessionBadge state={state} />
            <strong>{id}</strong>
            <span className="why">{reason}</span>
            <span className="quiet">{whenText(updated)}</span>
          </a>
        ))}
        {view.rows.length > maxShown && <a href={all}>See all that have failed</a>}
      </div>
    </>
  );
}
