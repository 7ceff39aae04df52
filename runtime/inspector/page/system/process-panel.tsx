import { Fragment, type ReactNode } from "react";
import { sessionAt } from "../../../../protocol/names.ts";
import type { ProcessView } from "../../views/system.ts";
import { act, useView } from "../link.ts";
import { ActionButton, DialogButton } from "../parts/buttons.tsx";
import { withoutEscapes } from "../parts/format.ts";
import { useKeys } from "../parts/keys.ts";
import { showNotice } from "../parts/notices.tsx";
import { Scrollable } from "../parts/scrollable.tsx";
import { StateBadge } from "../parts/state-badge.tsx";
import { go, hrefOf, type PageRoute } from "../route.ts";

export function ProcessPanel({
  process,
  route,
}: {
  process?: ProcessView;
  route: PageRoute;
}): ReactNode {
  const { id = "", at } = route;
  const session = sessionAt(id);
  useKeys({ Escape: () => go({ page: "system", at }) });
  return (
    <aside className="panel" aria-label="Process">
      <header>
        <h2>{id}</h2>
        {process && <StateBadge state={process.state} />}
        <a href={hrefOf({ page: "system", at })} aria-label="Close" title="Key: Esc">
          ✕
        </a>
      </header>
      <p className="links">
        {process?.kind !== "spare" && <a href={hrefOf({ page: "chart", id, at })}>Statechart</a>}
        {session && <a href={hrefOf({ page: "sessions", id: session, at })}>Conversation</a>}
      </p>
      {process && process.state !== "stopped" && at === undefined && (
        <ProcessActions process={process} />
      )}
      {process ? (
        <Facts process={process} />
      ) : (
        <p className="quiet">It has no process at this time.</p>
      )}
      <h3>Recent output</h3>
      {at === undefined ? (
        <Output node={id} />
      ) : (
        <p className="quiet">Output, memory and hooks are shown only for the present.</p>
      )}
    </aside>
  );
}

function ProcessActions({
  process: { id: node, kind, pid, machine },
}: {
  process: ProcessView;
}): ReactNode {
  const kill = (): Promise<void> =>
    act({ do: "kill", pid: pid ?? 0, machine }).then(() =>
      showNotice(`Killed ${node} (pid ${pid}).`),
    );
  const restart = (): Promise<void> =>
    act({ do: "restart", node }).then(() => showNotice(`Restarted ${node}.`));
  const swap = (file: string): Promise<void> =>
    act({ do: "swap", node, file: file.trim() }).then(() => showNotice(`Swapped ${node}.`));
  return (
    <div className="buttons">
      {pid && kind !== "supervisor" && (
        <ActionButton className="danger" run={kill}>
          Kill
        </ActionButton>
      )}
      {pid && kind === "supervisor" && (
        <DialogButton label="Kill" title="Kill the supervisor?" confirm="Kill" run={kill}>
          <p>
            Work goes on, but nothing is restarted until there is another. An attached{" "}
            <code>logos up</code> starts one. Otherwise run it within 30 s, or all will stop.
          </p>
        </DialogButton>
      )}
      {kind !== "supervisor" && kind !== "spare" && !node.startsWith("router:") && (
        <ActionButton run={restart}>Restart</ActionButton>
      )}
      {kind === "plugin" && (
        <DialogButton
          label="Swap"
          title={`Swap ${node}`}
          confirm="Swap"
          field={{ label: "A new file, or nothing to load its own again" }}
          run={swap}
        />
      )}
    </div>
  );
}

function Facts({ process }: { process: ProcessView }): ReactNode {
  const { kind, pid, restarts, memoryMb, provides, waitingFor, needs = [] } = process;
  const facts = {
    Kind: kind,
    Machine: process.machine,
    Pid: pid,
    Restarts: String(restarts),
    Memory: memoryMb && `${memoryMb} MB`,
    Tools: kind === "plugin" && provides.join(", "),
    Hooks: process.hooks?.join(", "),
    "Waits for": waitingFor.join(", "),
    Needs:
      needs.length > 0 &&
      needs.map(({ name, state }) => (
        <div key={name}>
          {name} <StateBadge state={state} />
        </div>
      )),
    Cycle: process.cycle && `These need each other: ${process.cycle.join(", ")}`,
    Parent: process.parent,
    Failure: process.failure && withoutEscapes(process.failure.replace(/ Its last output:.*/s, "")),
  };
  return (
    <dl>
      {Object.entries(facts)
        .filter(([, value]) => value)
        .map(([name, value]) => (
          <Fragment key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </Fragment>
        ))}
    </dl>
  );
}

function Output({ node }: { node: string }): ReactNode {
  const { view } = useView({ view: "output", node });
  if (!view?.text) return <p className="quiet">There is none.</p>;
  return (
    <Scrollable className="output" label="Recent output">
      <pre>
        {view.isCut && `… (the rest is in: logos logs ${node})\n`}
        {withoutEscapes(view.text)}
      </pre>
    </Scrollable>
  );
}
