import { type ReactNode, useState } from "react";
import type { UndoItem, UndoReport } from "../../../../store/session/entries.ts";
import type { SessionView } from "../../views/session.ts";
import { act } from "../link.ts";
import { ActionButton, Dialog } from "../parts/buttons.tsx";
import { useIsPast } from "../parts/clock.ts";
import { showNotice } from "../parts/notices.tsx";
import { go, goToTime } from "../route.ts";
import { EventButton } from "./requests.tsx";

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
  const isOverdue = useIsPast(wakesAt);
  const inTurn = /^(unfinished|waiting|held)$/.test(state);
  const stalled =
    (view.dormant && (inTurn || wakesAt)) ||
    state === "held" ||
    (!attended && isOverdue) ||
    (state === "unfinished" && !attended);
  if (!state) return null;
  return (
    <div className="buttons">
      {!past && accepts.length > 0 && (
        <EventButton label="Event" session={session} accepts={accepts} />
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
      <p>
        Nothing has been changed yet. An undo also cancels a turn that is unfinished. A chart that
        is part of the way through loses its timers, and goes back to its first state.
      </p>
      {undone.length === 0 && conflicts.length === 0 && <p>There is nothing to undo.</p>}
      {list("In conflict, so the undo would be refused", conflicts)}
      {list("Would be undone, newest first", undone)}
      {list("Could not be taken back", left)}
    </Dialog>
  );
}
