import { type ReactNode, useState } from "react";
import type { UndoItem, UndoReport } from "../../../../store/session/entries.ts";
import type { ApprovalView, SessionView } from "../../views/session.ts";
import { act } from "../link.ts";
import { ActionButton, Dialog, DialogButton } from "../parts/buttons.tsx";
import { useSettled } from "../parts/click-guard.ts";
import { showError, showNotice } from "../parts/notices.tsx";
import { go, goToTime } from "../route.ts";

interface ActionsProps {
  id: string;
  view: SessionView;
  /**
   * Whether a past time is shown. Only an undo and a fork are then offered, both back to that time.
   */
  past: boolean;
}

export function SessionActions({ id: session, view, past }: ActionsProps): ReactNode {
  const { state = "", attended, accepts, wakesAt, seq } = view;
  const [planned, setPlanned] = useState<Pick<UndoProps, "to" | "report">>();
  const plan = async (): Promise<void> => {
    const to = past ? seq : 0;
    setPlanned({ to, report: await act({ do: "undo", session, to, dryRun: true }) });
  };
  const fork = async (): Promise<void> =>
    go({ page: "sessions", id: await act({ do: "fork", session, seq: past ? seq : undefined }) });
  const inTurn = /^(unfinished|waiting|held)$/.test(state);
  const stalled =
    (view.dormant && (inTurn || wakesAt)) ||
    state === "held" ||
    (state === "unfinished" && !attended);
  if (!state) return null;
  return (
    <div className="buttons">
      {!past && accepts.length > 0 && (
        <DialogButton
          label="Event"
          title="Send its statechart an event"
          confirm="Send"
          field={{ label: "Its type, or all of it as JSON" }}
          run={(event) => act({ do: "send", session, event })}
        >
          <p>Its state takes: {accepts.join(", ")}</p>
        </DialogButton>
      )}
      {!past && stalled && (
        <ActionButton run={() => act({ do: "resume", session })}>Resume</ActionButton>
      )}
      {!past && (inTurn || wakesAt) && (
        <ActionButton className="danger" run={() => act({ do: "cancel", session })}>
          Cancel
        </ActionButton>
      )}
      <ActionButton run={plan}>{past ? "Undo back to here…" : "Undo…"}</ActionButton>
      <ActionButton run={fork}>{past ? "Fork from here" : "Fork"}</ActionButton>
      {planned && <Undo session={session} {...planned} close={() => setPlanned(undefined)} />}
    </div>
  );
}

interface UndoProps {
  session: string;
  to: number;
  report: UndoReport & { plan: string };
  close(): void;
}

function Undo({ session, to, report: planned, close }: UndoProps): ReactNode {
  const { undone, left, conflicts, plan } = planned;
  const possible = undone.length > 0 && conflicts.length === 0;
  const undo = async (): Promise<void> => {
    const report = await act({ do: "undo", session, to, dryRun: false, plan });
    showNotice(`Calls taken back: ${report.undone.length}. Left: ${report.left.length}.`);
    goToTime(undefined);
  };
  const list = (
    heading: string,
    items: (UndoItem & { reason?: string; how?: string })[],
  ): ReactNode =>
    items.length > 0 && (
      <>
        <h3>{heading}</h3>
        <ul>
          {[...items.entries()].map(([nth, { tool, detail, reason, how }]) => (
            <li key={nth}>
              <strong>{tool}</strong> <code>{detail}</code> {reason ?? `(${how})`}
            </li>
          ))}
        </ul>
      </>
    );
  return (
    <Dialog
      title="Undo: the dry run"
      confirm={possible ? "Undo" : undefined}
      run={undo}
      close={close}
    >
      <p>Nothing has been changed yet. An undo also cancels a turn that is unfinished.</p>
      {undone.length === 0 && conflicts.length === 0 && <p>There is nothing to undo.</p>}
      {list("In conflict, so the undo would be refused", conflicts)}
      {list("Would be undone, newest first", undone)}
      {list("Could not be taken back", left)}
    </Dialog>
  );
}

export function Approvals({
  id: session,
  withheld,
}: {
  id: string;
  withheld: ApprovalView[];
}): ReactNode {
  // A row that has just come or moved may be under a pointer that was aimed at another.
  const settled = useSettled(withheld.map(({ of, seq }) => `${of} ${seq}`).join());
  if (withheld.length === 0) return null;
  return (
    <section className="approvals" aria-label="Calls that wait for approval">
      {withheld.map(({ of, seq, tool, args }) => {
        const decide = (approved: boolean, reason?: string): Promise<unknown> =>
          act({ do: "decide", session, of, seq, approved, reason });
        return (
          <div key={`${of} ${seq}`}>
            <div className="what">
              <strong>{tool}</strong> waits for approval{of !== session && `, in ${of}`}
              <div className="text args">{args}</div>
            </div>
            <DialogButton
              label="Deny"
              title={`Deny ${tool}`}
              confirm="Deny"
              field={{ label: "What to tell the model, if anything" }}
              run={async (reason) => void decide(false, reason || undefined).catch(showError)}
            />
            <ActionButton className="primary" inert={!settled} run={() => decide(true)}>
              Approve
            </ActionButton>
          </div>
        );
      })}
    </section>
  );
}
