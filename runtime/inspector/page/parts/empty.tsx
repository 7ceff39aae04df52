import type { ReactNode } from "react";
import { useView } from "../link.ts";

export function Empty({ title, children }: { title: string; children?: ReactNode }): ReactNode {
  return (
    <div className="empty">
      <h2>{title}</h2>
      {children}
    </div>
  );
}

export function NothingYet({ past }: { past: boolean }): ReactNode {
  const { view: status } = useView({ view: "status" });
  if (!status) return null;
  if (past) return <Empty title="No process is recorded at this time." />;
  return (
    <Empty title="Nothing has run here yet.">
      <p>
        In the project's folder, run {status.hasConfig ? "this" : "these"}. This page fills in by
        itself.
      </p>
      <pre>{status.hasConfig ? "logos up" : "logos init\nlogos up"}</pre>
      <p>
        Or watch an agent being killed at its work: <code>logos demo --inspect</code>
      </p>
    </Empty>
  );
}
