// The controls with which a person gives a session what it waits for. A session's pane and the inbox
// both show them.
import type { ReactNode } from "react";
import type { ApprovalView } from "../../views/session.ts";
import { act } from "../link.ts";
import { ActionButton, DialogButton } from "../parts/buttons.tsx";

interface ApprovalProps {
  /** The session that is shown, which may be a parent of the one that made the call. */
  session: string;
  approval: ApprovalView;
  /** False just after the row has come or moved, when a click may have been aimed at another. */
  isSettled: boolean;
}

export function Approval({
  session,
  approval: { of, seq, tool, args },
  isSettled,
}: ApprovalProps): ReactNode {
  const decide = (approved: boolean, reason?: string): Promise<unknown> =>
    act({ do: "decide", session, of, seq, approved, reason });
  return (
    <div className="request">
      <div className="what">
        <strong>{tool}</strong> waits for approval{of !== session && `, in ${of}`}
        <div className="text args">{args}</div>
      </div>
      <div className="buttons">
        <DialogButton
          label="Deny"
          title={`Deny ${tool} in ${of}`}
          confirm="Deny"
          field={{ label: "What to tell the model, if anything" }}
          run={(reason) => decide(false, reason || undefined)}
        />
        <ActionButton className="primary" inert={!isSettled} run={() => decide(true)}>
          Approve
        </ActionButton>
      </div>
    </div>
  );
}

interface EventProps {
  label: string;
  session: string;
  accepts: string[];
  /** The type of the event that the dialog begins with. */
  type?: string;
}

export function EventButton({ label, session, accepts, type }: EventProps): ReactNode {
  return (
    <DialogButton
      label={label}
      title={`Send ${session} an event`}
      confirm="Send"
      field={{ label: "Its type, or all of it as JSON", initial: type && JSON.stringify({ type }) }}
      run={(event) => act({ do: "send", session, event })}
    >
      <p>Its state takes: {accepts.join(", ")}</p>
    </DialogButton>
  );
}
