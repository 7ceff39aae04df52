import { type KeyboardEvent, type ReactNode, useLayoutEffect, useRef, useState } from "react";
import { act } from "../link.ts";
import { showError } from "../parts/notices.tsx";
import { go } from "../route.ts";

/** The session that a prompt has just begun. Its box takes the focus, so that typing goes on there. */
let justBegun: string | undefined;

/** An unsent text is kept while another view is shown, and through a reload of the page. */
const draftOf = (session = ""): string => sessionStorage.getItem(`draft ${session}`) ?? "";

function keepDraft(session: string | undefined, text: string): void {
  try {
    if (text) sessionStorage.setItem(`draft ${session ?? ""}`, text);
    else sessionStorage.removeItem(`draft ${session ?? ""}`);
  } catch {
    // The text is too long for the browser to store, and stays only in its box.
  }
}

/** The box in which a prompt is typed. With no `session`, the prompt starts a new one. */
export function Composer({ session }: { session?: string }): ReactNode {
  const [text, setText] = useState(draftOf(session));
  const box = useRef<HTMLTextAreaElement>(null);
  const [busy, setBusy] = useState(false);
  useLayoutEffect(() => {
    if (!session || session !== justBegun) return;
    justBegun = undefined;
    box.current?.focus();
    box.current?.setSelectionRange(-1, -1);
  }, [session]);
  const type = (typed: string): void => {
    keepDraft(session, typed);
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
    const rest = (box.current?.value ?? draftOf(session)).replace(text, "");
    type(session ? rest : "");
    if (session) return;
    keepDraft(id, rest);
    justBegun = id;
    go({ page: "sessions", id });
  };
  const press = (event: KeyboardEvent): void => {
    if (event.key === "Enter" && !event.shiftKey && !event.nativeEvent.isComposing)
      void send(event);
  };
  return (
    <form className="composer" onSubmit={send}>
      <textarea
        ref={box}
        aria-label="Prompt"
        placeholder="Type a prompt"
        title="Enter sends it. Shift+Enter begins a new line."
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
