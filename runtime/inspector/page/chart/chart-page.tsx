import { type ReactNode, useEffect } from "react";
import { sessionAddress, sessionAt } from "../../../../protocol/names.ts";
import type { TakenTransition } from "../../../../store/session/entries.ts";
import type { StepsView, StepView } from "../../views/steps.ts";
import { useView } from "../link.ts";
import { Empty, NothingYet } from "../parts/empty.tsx";
import { showNotice } from "../parts/notices.tsx";
import { go, hrefOf, type PageRoute, replaceRoute, withOptions } from "../route.ts";
import "./chart.css";
import { Drawing } from "./drawing.tsx";
import { Steps, shownTime, timesEntered } from "./steps.tsx";

type Choice = { node: string; label: string };

export function ChartPage({ route }: { route: PageRoute }): ReactNode {
  const { id: node, at } = route;
  const { view: processes } = useView({ view: "system", at });
  const { view: sessions } = useView({ view: "sessions", at, filter: { parent: null } });
  const ofKinds = (isWanted: (kind: string) => boolean): Choice[] =>
    processes?.flatMap(({ id, kind }) => (isWanted(kind) ? { node: id, label: id } : [])) ?? [];
  const groups = {
    [sessions?.next ? "The newest sessions" : "Sessions"]:
      sessions?.rows.map(({ id }) => ({ node: sessionAddress(id), label: id })) ?? [],
    Plugins: ofKinds((kind) => kind === "plugin"),
    Logos: ofKinds((kind) => !/^(plugin|harness|spare)$/.test(kind)),
  };
  const first = processes && sessions && Object.values(groups).flat()[0]?.node;
  // The choice goes into the address, or the page would turn to whichever session moved last.
  useEffect(() => {
    if (!node && first) replaceRoute({ page: "chart", id: first, at });
  }, [node, first, at]);
  if (!node) return processes && sessions && !first && <NothingYet past={at !== undefined} />;
  const session = sessionAt(node);
  return session ? (
    <OfSession key={node} {...{ node, session, route, groups }} />
  ) : (
    <Charts key={node} {...{ node, route, groups }} />
  );
}

interface ChartsProps {
  node: string;
  route: PageRoute;
  groups: Record<string, Choice[]>;
  steps?: StepsView;
}

function OfSession({ session, groups, ...props }: ChartsProps & { session: string }): ReactNode {
  const { at } = props.route;
  const { view: steps } = useView({ view: "steps", at, session });
  const { view: family } = useView({ view: "family", at, session });
  const subAgents = (family?.rows ?? []).slice(1).map(({ id, actor, depth }) => ({
    node: sessionAddress(id),
    label: "\u2003".repeat(depth - 1) + (actor ? `${actor} (${id})` : id),
  }));
  return <Charts {...props} steps={steps} groups={{ "Sub-agents": subAgents, ...groups }} />;
}

function Charts({ node, route, groups, steps: stepsView }: ChartsProps): ReactNode {
  const { at, options: { tab } = {} } = route;
  const { view: { charts, note } = {}, error } = useView({ view: "charts", at, node });
  const chart = charts?.find(({ title }) => title === tab) ?? charts?.[0];
  const steps = stepsView?.steps ?? [];
  const machine = chart === charts?.[0] ? undefined : chart?.machine.id;
  const takenIn = (some: StepView[]): TakenTransition[] =>
    some.flatMap(({ taken }) => taken.filter((each) => each.machine === machine));
  const shown = shownTime(steps, at) ?? -Infinity;
  const before = steps.filter(({ time }) => time <= shown);
  const sincePrompt = before.slice(
    Math.max(
      before.findLastIndex(({ cause }) => cause.title === "prompt"),
      0,
    ),
  );
  const goToEntry = (path: string): void => {
    const times = timesEntered(steps, path, machine);
    const time = times.findLast((each) => each < (at ?? Infinity)) ?? times.at(-1);
    if (time === undefined) showNotice(`None of the listed steps entered ${path}.`);
    else go({ ...route, at: time });
  };
  return (
    <>
      <div className="stage">
        <div className="bar">
          <Picker {...{ node, groups, at }} />
          <nav className="tabs" aria-label="Machines">
            {charts?.map(({ title }) => (
              <a
                key={title}
                href={hrefOf(withOptions(route, { tab: title }))}
                aria-current={title === chart?.title}
              >
                {title}
              </a>
            ))}
          </nav>
        </div>
        {note && <p className="banner">{note}</p>}
        {chart && (
          <Drawing
            key={chart.title}
            machine={chart.machine}
            active={chart.active}
            taken={takenIn(steps.filter(({ time }) => time === shown))}
            trail={takenIn(sincePrompt)}
            onChoose={steps.length > 0 ? goToEntry : undefined}
          />
        )}
        {!chart && (charts || error) && (
          <Empty title={error ?? "It has no statechart at this time."} />
        )}
      </div>
      <aside className="panel" aria-label="Context">
        {chart && (
          <>
            <h3>State</h3>
            <p data-state>
              {chart.active.length > 0 ? chart.state || "It has only one." : "It is not running."}
            </p>
            <details open={steps.length === 0}>
              <summary>Context</summary>
              <pre>{chart.context}</pre>
            </details>
          </>
        )}
        {stepsView && steps.length > 0 && (
          <Steps view={stepsView} session={sessionAt(node) ?? ""} route={route} />
        )}
      </aside>
    </>
  );
}

function Picker({
  node,
  groups,
  at,
}: Pick<ChartsProps, "node" | "groups"> & { at?: number }): ReactNode {
  const listed = Object.entries(groups).filter(([, choices]) => choices.length > 0);
  return (
    <select
      aria-label="Node"
      value={node}
      onChange={({ target }) => go({ page: "chart", id: target.value, at })}
    >
      {!listed.some(([, choices]) => choices.some((each) => each.node === node)) && (
        <option>{node}</option>
      )}
      {listed.map(([label, choices]) => (
        <optgroup key={label} label={label}>
          {choices.map((each) => (
            <option key={each.node} value={each.node}>
              {each.label}
            </option>
          ))}
        </optgroup>
      ))}
    </select>
  );
}
