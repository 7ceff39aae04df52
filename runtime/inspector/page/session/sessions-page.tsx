import type { ReactNode } from "react";
import { Empty } from "../parts/empty.tsx";
import type { PageRoute } from "../route.ts";
import { Composer } from "./composer.tsx";
import "./session.css";
import { SessionPane } from "./session.tsx";
import { SessionList } from "./session-list.tsx";

export function SessionsPage({ route }: { route: PageRoute }): ReactNode {
  const { id } = route;
  return (
    <>
      <SessionList route={route} />
      {id ? (
        <SessionPane key={id} id={id} route={route} />
      ) : (
        <div className="stage unchosen">
          <Empty title="Choose a session, or begin one.">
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
