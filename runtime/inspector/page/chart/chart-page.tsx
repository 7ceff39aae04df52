import { type ReactNode, useState } from "react";
import { sessionAddress } from "../../../../protocol/names.ts";
import { useView } from "../link.ts";
import { Empty, NothingYet } from "../parts/empty.tsx";
import { go, hrefOf, type PageRoute } from "../route.ts";
import "./chart.css";
import { Drawing } from "./drawing.tsx";

export function ChartPage({ route }: { route: PageRoute }): ReactNode {
  const { at } = route;
  const { view: processes } = useView({ view: "system", at });
  const { view: sessions } = useView({ view: "sessions", at, filter: "" });
  if (!processes || !sessions) return null;
  const groups = {
    Sessions: sessions.rows.map(({ id }) => sessionAddress(id)),
    Plugins: processes.flatMap(({ id, kind }) => (kind === "plugin" ? id : [])),
    Logos: processes.flatMap(({ id, kind }) => (/^(plugin|harness|spare)$/.test(kind) ? [] : id)),
  };
  const nodes = Object.values(groups).flat();
  const node = route.id ?? nodes[0];
  if (!node) return <NothingYet past={at !== undefined} />;
  const picker = (
    <select
      aria-label="Node"
      value={node}
      onChange={({ target }) => go({ page: "chart", id: target.value, at })}
    >
      {!nodes.includes(node) && <option>{node}</option>}
      {Object.entries(groups).map(([label, ids]) => (
        <optgroup key={label} label={label}>
          {ids.map((id) => (
            <option key={id}>{id}</option>
          ))}
        </optgroup>
      ))}
    </select>
  );
  return <Charts node={node} route={route} picker={picker} />;
}

function Charts({
  node,
  route,
  picker,
}: {
  node: string;
  route: PageRoute;
  picker: ReactNode;
}): ReactNode {
  const { at, tab } = route;
  const { view: charts, error } = useView({ view: "charts", at, node });
  const [whole, setWhole] = useState(false);
  const chart = charts?.find(({ title }) => title === tab) ?? charts?.[0];
  return (
    <>
      <div className="stage">
        <div className="bar">
          {picker}
          <nav className="tabs" aria-label="Machines">
            {charts?.map(({ title }) => (
              <a
                key={title}
                href={hrefOf({ page: "chart", id: node, tab: title, at })}
                aria-current={title === chart?.title}
              >
                {title}
              </a>
            ))}
          </nav>
          <button type="button" onClick={() => setWhole(!whole)}>
            {whole ? "Zoom in" : "Fit all"}
          </button>
        </div>
        {chart && <Drawing machine={chart.machine} active={chart.active} whole={whole} />}
        {!chart && (charts || error) && (
          <Empty title={error ?? "It has no statechart at this time."} />
        )}
      </div>
      {chart && (
        <aside className="panel" aria-label="Context">
          <h3>State</h3>
          <p data-state>
            {chart.active.length > 0 ? chart.state || "It has only one." : "It is not running."}
          </p>
          <h3>Context</h3>
          <pre>{chart.context}</pre>
        </aside>
      )}
    </>
  );
}
