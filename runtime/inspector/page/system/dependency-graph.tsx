import type { ElkNode } from "elkjs/lib/elk-api.js";
import type { CSSProperties, ReactNode } from "react";
import { truncate } from "../../../../protocol/text/truncate.ts";
import type { ProcessView } from "../../views/system.ts";
import { Arrowhead } from "../parts/arrowhead.tsx";
import { useLayouts, widthOf } from "../parts/layout.ts";
import { StateBadge, signs, toneOf } from "../parts/state-badge.tsx";
import type { PageRoute } from "../route.ts";
import { ProcessCard } from "./process-card.tsx";

/** An edge of the graph. If it is `unmet`, it points at a tool's name and not at a process. */
type Edge = { from: string; to: string; name: string; state: string; unmet: boolean };

const card = { width: 216, height: 76 };
const missing = { width: 216, height: 52 };

/** A need points at its provider, or while that is away at whichever plugin offers it. */
export function linksAmong(plugins: ProcessView[], processes: ProcessView[]): Edge[] {
  return plugins.flatMap(({ id: from, needs = [], parent, waitingFor }) => [
    ...needs.map(({ name, state: bound, provider, optional }): Edge => {
      // A provider that is itself waiting is bound, but of no use yet.
      const state = bound === "active" && waitingFor.includes(name) ? "waiting" : bound;
      const source =
        processes.find(({ id }) => id === provider) ??
        plugins.find(({ provides }) => provides.includes(name));
      const to = source?.id ?? `need:${name}`;
      return { from, to, name: optional ? `${name} (optional)` : name, state, unmet: !source };
    }),
    ...plugins
      .filter(({ id }) => id === parent)
      .map(({ id: to }) => ({ from, to, name: "child of", state: "parent", unmet: false })),
  ]);
}

interface GraphProps {
  processes: ProcessView[];
  links: Edge[];
  route: PageRoute;
}

export function DependencyGraph({ processes, links, route }: GraphProps): ReactNode {
  const unmet = new Map(links.filter((link) => link.unmet).map((link) => [link.to, link]));
  const [layout] = useLayouts([graphOf(processes, [...unmet.keys()], links)]).layouts ?? [];
  if (!layout) return null;
  const placed = (id: string): CSSProperties => {
    const { x: left, y: top, width, height } = layout.boxes.get(id) ?? {};
    return width ? { left, top, width, height } : { display: "none" };
  };
  return (
    <div className="graph">
      <div style={{ width: layout.width, height: layout.height }}>
        <svg width={layout.width} height={layout.height}>
          <title>What each plugin needs</title>
          <Arrowhead />
          {links.map((link) => {
            const { path, label } = layout.routes.get(idOf(link)) ?? {};
            const tone = link.state === "parent" ? "parent" : toneOf(link.state);
            return (
              <g
                key={idOf(link)}
                className={`link ${tone}`}
                data-need={`${link.from} ${link.name}`}
              >
                <title>{`${link.name}: ${link.state}`}</title>
                <path d={path} />
                {label && (
                  <text x={label.x + 2} y={label.y + 12}>
                    {tone === "parent" ? "" : signs[tone]} {truncate(link.name, 30)}
                  </text>
                )}
              </g>
            );
          })}
        </svg>
        {processes.map((process) => (
          <ProcessCard
            key={process.id}
            process={process}
            route={route}
            style={placed(process.id)}
          />
        ))}
        {[...unmet].map(([id, { name, state }]) => (
          <div key={id} className={`card unmet ${toneOf(state)}`} style={placed(id)}>
            <span className="head">
              <strong title={name}>{id.replace("need:", "")}</strong>
              <StateBadge state={state} />
            </span>
            <span className="facts">
              {state === "closed" ? "its plugin was unmounted" : "no plugin offers it"}
            </span>
          </div>
        ))}
      </div>
    </div>
  );
}

function idOf({ from, to, name }: Edge): string {
  return `${from} ${to} ${name}`;
}

/** Builds ELK's input. The states are left out, so that nothing moves when only a state changes. */
function graphOf(processes: ProcessView[], unmet: string[], links: Edge[]): ElkNode {
  return {
    id: " graph",
    layoutOptions: {
      "elk.direction": "RIGHT",
      "elk.padding": "[top=4,left=4,bottom=8,right=4]",
      "elk.spacing.nodeNode": "12",
      "elk.spacing.componentComponent": "16",
      "elk.layered.spacing.nodeNodeBetweenLayers": "18",
      "elk.aspectRatio": "1.2",
    },
    children: [
      ...processes.map(({ id }) => ({ id, ...card })).sort((a, b) => a.id.localeCompare(b.id)),
      ...unmet.map((id) => ({ id, ...missing })),
    ],
    edges: links.map((link) => ({
      id: idOf(link),
      sources: [link.from],
      targets: [link.to],
      labels: [{ text: "-", width: widthOf(truncate(link.name, 30), "12px") + 22, height: 16 }],
    })),
  };
}
