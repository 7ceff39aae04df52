import { type KeyboardEvent, type ReactNode, useState } from "react";
import { act } from "../link.ts";
import { showError } from "../parts/notices.tsx";
import { go } from "../route.ts";

/** The unsent text of each session, which is kept while another view is shown. */
const drafts = new Map<string | undefined, string>();

/** The box in which a prompt is typed. With no `session`, the prompt starts a new one. */
export function Composer({ session }: { session?: string }): ReactNode {
  const [text, setText] = useState(drafts.get(session) ?? "");
  const [busy, setBusy] = useState(false);
  const type = (typed: string): void => {
    drafts.set(session, typed);
    setText(typed);
  };
  const send = async (event: { preventDefault(): void }): Promise<void> => {
    event.preventDefault();
    if (busy || !text.trim()) return;
    setBusy(true);
    const id = await act({ do: "prompt", session, text }).catch(showError);
    setBusy(false);
    if (!id) return;
    // Clear the draft only now that the prompt is in the transcript, so that a failure loses
    // nothing.
    type((drafts.get(session) ?? "").replace(text, ""));
    if (!session) go({ page: "sessions", id });
  };
  const press = (event: KeyboardEvent): void => {
    if (event.key === "Enter" && !event.shiftKey && !event.nativeEvent.isComposing)
      void send(event);
  };
  return (
    <form className="composer" onSubmit={send}>
      <textarea
        aria-label="Prompt"
        placeholder="Enter sends a prompt. Shift+Enter begins a new line."
        value={text}
        onChange={({ target }) => type(target.value)}
        onKeyDown={press}
      />
      <button type="submit" className="primary" aria-busy={busy}>
        Send
      </button>
    </form>
  );
}
