import { type CSSProperties, type ReactNode, useState } from "react";
import { sessionAt } from "../../../../protocol/names.ts";
import type { ProcessView } from "../../views/system.ts";
import { shortId, withoutEscapes } from "../parts/format.ts";
import { StateBadge, toneOf } from "../parts/state-badge.tsx";
import { hrefOf, type PageRoute } from "../route.ts";

interface CardProps {
  process: ProcessView;
  route: PageRoute;
  style?: CSSProperties;
}

export function ProcessCard({ process, route, style }: CardProps): ReactNode {
  const { id, state, pid, restarts, memoryMb, waitingFor, lastLine, failure } = process;
  const [first] = useState(restarts);
  const selected = id === route.id;
  const waits =
    waitingFor.length > 0 &&
    `${process.cycle ? "in a cycle, " : ""}waits for ${waitingFor.join(", ")}`;
  return (
    <a
      className={`card ${toneOf(state)}`}
      href={hrefOf({ page: "system", id: selected ? undefined : id, at: route.at })}
      aria-current={selected}
      data-node={id}
      style={style}
    >
      <span className="head">
        <strong title={id}>{shortId(sessionAt(id) ?? id, 17)}</strong>
        <StateBadge state={state} />
      </span>
      <span className="facts">
        <span>{pid ? `pid ${pid}` : "no process"}</span>
        {process.machine && <span title={process.machine}>on {shortId(process.machine, 12)}</span>}
        {memoryMb && <span>{memoryMb} MB</span>}
        <span
          key={restarts}
          className={restarts > first ? "restarts new" : restarts ? "restarts" : ""}
          title="Restarts"
        >
          ↻ {restarts}
        </span>
      </span>
      <span className={waits ? "last waits" : "last"}>
        {waits ||
          withoutEscapes(failure ?? lastLine ?? "").replace(
            /^\[logos \S+\] It (was )?/,
            "earlier: ",
          )}
      </span>
    </a>
  );
}
