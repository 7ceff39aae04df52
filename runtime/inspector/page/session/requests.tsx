// The controls with which a person gives a session what it waits for. A session's pane and the inbox
// both show them.
import { type ReactNode, useState } from "react";
import type { ApprovalView, UnsettledView } from "../../views/session.ts";
import { act } from "../link.ts";
import { ActionButton, Dialog, DialogButton } from "../parts/buttons.tsx";
import { useNow } from "../parts/clock.ts";
import { durationText, whenText } from "../parts/format.ts";

interface ApprovalProps {
  /** The session that is shown, which may be a parent of the one that made the call. */
  session: string;
  approval: ApprovalView;
  /** False just after the row has come or moved, when a click may have been aimed at another. */
  isSettled: boolean;
}

export function Approval({
  session,
  approval: { of, seq, tool, args, reason, expiresAt, isDeferred },
  isSettled,
}: ApprovalProps): ReactNode {
  const decide = (approved: boolean, more?: { reason?: string; args?: string }): Promise<unknown> =>
    act({ do: "decide", session, of, seq, approved, ...more });
  // The view may have only a part of the arguments, so the editor fetches them whole.
  const [original, setOriginal] = useState<string>();
  const edit = async (): Promise<void> =>
    setOriginal(await act({ do: "arguments", session: of, seq }));
  const terms = (
    <>
      {reason && <div className="text reason">{reason}</div>}
      {expiresAt !== undefined && <Deadline time={expiresAt} />}
    </>
  );
  return (
    <div className="request">
      <div className="what">
        <strong>{tool}</strong> waits for approval{isDeferred && " in the background"}
        {of !== session && `, in ${of}`}
        {terms}
        <div className="text args">{args}</div>
      </div>
      <div className="buttons">
        <DialogButton
          label="Deny"
          title={`Deny ${tool} in ${of}`}
          confirm="Deny"
          field={{ label: "What to tell the model, if anything" }}
          run={(reason) => decide(false, { reason: reason || undefined })}
        />
        <ActionButton run={edit}>Edit…</ActionButton>
        {original !== undefined && (
          <Dialog
            title={`Edit ${tool} in ${of}`}
            confirm="Approve with these"
            field={{ label: "Its arguments, as JSON", initial: original, isCode: true }}
            run={(typed) => decide(true, { args: typed === original ? undefined : typed })}
            close={() => setOriginal(undefined)}
          >
            {terms}
          </Dialog>
        )}
        <ActionButton className="primary" inert={!isSettled} run={() => decide(true)}>
          Approve
        </ActionButton>
      </div>
    </div>
  );
}

function Deadline({ time }: { time: number }): ReactNode {
  const leftMs = time - useNow();
  const left = leftMs < 120_000 ? `${Math.ceil(leftMs / 1000)} s` : durationText(leftMs);
  return (
    <div className="deadline quiet">
      {leftMs > 0
        ? `Unless approved, it is denied in ${left}, at ${whenText(time)}.`
        : `Its time ran out at ${whenText(time)}.`}
    </div>
  );
}

/** Either answer is confirmed in a dialog that repeats the call, since neither can be taken back. */
export function Settlement({ session, call }: { session: string; call: UnsettledView }): ReactNode {
  const { of, seq, tool, args, key, reason } = call;
  const settle = (happened: boolean, result?: string): Promise<unknown> =>
    act({ do: "settle", session: of, seq, happened, result });
  const details = (
    <>
      <div className="quiet text">
        Its key is <code>{key}</code>
      </div>
      <div className="text args">{args}</div>
    </>
  );
  return (
    <div className="request unsettled">
      <div className="what">
        <strong>{tool}</strong> may or may not have taken effect
        {of !== session && `, in ${of}`}
        <div className="text reason">{reason}</div>
        {details}
      </div>
      <div className="buttons">
        <DialogButton
          label="It did not happen"
          title={`Settle ${tool} #${seq} in ${of} as not happened`}
          confirm="Settle"
          run={() => settle(false)}
        >
          {details}
          <p>The model is told that it is safe to try again.</p>
        </DialogButton>
        <DialogButton
          label="It happened"
          title={`Settle ${tool} #${seq} in ${of} as happened`}
          confirm="Settle"
          field={{ label: "Its result as JSON, if you have it", isCode: true }}
          run={(typed) => settle(true, typed.trim() || undefined)}
        >
          {details}
          <p>The model is given the result, or else is told that the call took effect.</p>
        </DialogButton>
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
