import { type ReactNode, useEffect, useId, useRef, useState } from "react";
import { showError } from "./notices.tsx";

interface ActionProps {
  run(): Promise<unknown>;
  className?: string;
  /** Whether the button ignores presses. */
  inert?: boolean;
  children: ReactNode;
}

/**
 * A button that ignores presses while its action runs. Disabling it would lose the keyboard focus.
 */
export function ActionButton({ run, className, inert, children }: ActionProps): ReactNode {
  const [busy, setBusy] = useState(false);
  const press = (): void => {
    if (busy || inert) return;
    setBusy(true);
    void run()
      .catch(showError)
      .finally(() => setBusy(false));
  };
  return (
    <button
      type="button"
      className={className}
      aria-busy={busy}
      aria-disabled={inert}
      onClick={press}
    >
      {children}
    </button>
  );
}

interface DialogProps {
  title: string;
  /** The label of the confirming button. Without one, the dialog can only be closed. */
  confirm?: string;
  /** Called with what was typed in `field`. The dialog stays open if this fails. */
  run(typed: string): Promise<unknown>;
  /** A field that `isCode` has several lines. */
  field?: { label: string; initial?: string; isCode?: boolean };
  close(): void;
  children?: ReactNode;
}

/** What was typed in each dialog and not sent. A dialog closes by itself when its session moves on. */
const drafts = new Map<string, string>();

export function Dialog({ title, confirm, run, field, close, children }: DialogProps): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  const Field = field?.isCode ? "textarea" : "input";
  const key = `${title} ${field?.initial}`;
  const [typed, setTyped] = useState(drafts.get(key) ?? field?.initial ?? "");
  const type = (text: string): void => {
    drafts.set(key, text);
    setTyped(text);
  };
  const [{ busy, error }, setWork] = useState<{ busy?: true; error?: string }>({});
  useEffect(() => dialog.current?.showModal(), []);
  const dismiss = (): void => dialog.current?.close();
  const submit = (event: { preventDefault(): void }): void => {
    event.preventDefault();
    if (busy) return;
    setWork({ busy: true });
    drafts.delete(key);
    run(typed).then(dismiss, (failure: Error) => {
      drafts.set(key, typed);
      if (dialog.current?.open) setWork({ error: failure.message });
      else showError(failure);
    });
  };
  return (
    <dialog ref={dialog} onClose={close} aria-label={title}>
      <form onSubmit={submit}>
        <h2>{title}</h2>
        {children}
        {field && (
          <>
            <label htmlFor={id}>{field.label}</label>
            <Field
              id={id}
              spellCheck={!field.isCode}
              value={typed}
              onChange={({ target }) => type(target.value)}
            />
          </>
        )}
        {error && (
          <p className="error" role="alert">
            {error}
          </p>
        )}
        <div className="buttons">
          <button type="button" onClick={dismiss}>
            Close
          </button>
          {confirm && (
            <button type="submit" className="primary" aria-busy={busy}>
              {confirm}
            </button>
          )}
        </div>
      </form>
    </dialog>
  );
}

/** A button that opens a dialog to confirm its action. */
export function DialogButton({
  label,
  ...dialog
}: Omit<DialogProps, "close"> & { label: string }): ReactNode {
  const [open, setOpen] = useState(false);
  return (
    <>
      <button type="button" onClick={() => setOpen(true)}>
        {label}…
      </button>
      {open && <Dialog {...dialog} close={() => setOpen(false)} />}
    </>
  );
}
