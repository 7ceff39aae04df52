import type { ReactNode } from "react";
import type { ProcessView } from "../../views/system.ts";
import { useView } from "../link.ts";
import { NothingYet } from "../parts/empty.tsx";
import type { PageRoute } from "../route.ts";
import { DependencyGraph, linksAmong } from "./dependency-graph.tsx";
import { ProcessCard } from "./process-card.tsx";
import { ProcessPanel } from "./process-panel.tsx";
import { RecentFailures } from "./recent-failures.tsx";
import "./system.css";

const ownKinds = ["supervisor", "router", "observer", "model", "worker", "spare"];

export function SystemPage({ route }: { route: PageRoute }): ReactNode {
  const { view: processes } = useView({ view: "system", at: route.at });
  if (!processes) return null;
  if (processes.length === 0) return <NothingYet past={route.at !== undefined} />;
  const of = (kind: string): ProcessView[] =>
    processes
      .filter((process) => process.kind === kind)
      .sort((a, b) => a.id.localeCompare(b.id, undefined, { numeric: true }));
  const plugins = of("plugin");
  const links = linksAmong(plugins, processes);
  const linked = new Set(links.flatMap(({ from, to }) => [from, to]));
  const cards = (shown: ProcessView[]): ReactNode => (
    <div className="cards">
      {shown.map((process) => (
        <ProcessCard key={process.id} process={process} route={route} />
      ))}
    </div>
  );
  return (
    <>
      <div className="board">
        {route.at === undefined && <RecentFailures />}
        <h2>Logos</h2>
        {cards(ownKinds.flatMap(of))}
        <h2>Sessions at work</h2>
        {cards(of("harness"))}
        {of("harness").length === 0 && (
          <p className="quiet">None. An idle session is in no worker.</p>
        )}
        <h2>Plugins</h2>
        {links.length > 0 && (
          <DependencyGraph
            processes={processes.filter(({ id }) => linked.has(id))}
            links={links}
            route={route}
          />
        )}
        {cards(plugins.filter(({ id }) => !linked.has(id)))}
        {plugins.length === 0 && (
          <p className="quiet">
            None. Add one with <code>logos mount NAME FILE</code>.
          </p>
        )}
        {processes.some(({ isUnmeasured }) => isUnmeasured) && (
          <p className="quiet">
            Memory and output are on the cards of this machine's first 300 processes only.
          </p>
        )}
      </div>
      {route.id && (
        <ProcessPanel
          key={route.id}
          process={processes.find(({ id }) => id === route.id)}
          route={route}
        />
      )}
    </>
  );
}
