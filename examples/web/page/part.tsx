// Shows one part of a message. React escapes every string, so no text can become markup.
import { getToolName, isToolUIPart } from "ai";
import type { Message } from "./chat.ts";

const toolStates: Record<string, string> = {
  "approval-requested": "needs your approval",
  "output-available": "done",
  "output-denied": "denied",
  "output-error": "failed",
};

type Props = { part: Message["parts"][number]; decide?(id: string, approved: boolean): void };

export function Part({ part, decide }: Props) {
  if (part.type === "text" || part.type === "reasoning") {
    // A reply begins again if the model's process dies. Logos then marks the text that it gave up.
    return part.providerMetadata?.logos?.discarded ? null : (
      <p className={part.type}>{part.text}</p>
    );
  }
  if (part.type === "file") {
    const isImage = part.mediaType.startsWith("image/");
    return isImage ? <img src={part.url} alt={part.filename} /> : <code>{part.filename}</code>;
  }
  if (!isToolUIPart(part)) return null;
  const isAsking = part.state === "approval-requested";
  return (
    <details className={part.state} open={isAsking}>
      <summary>
        <code>{getToolName(part)}</code> <small>{toolStates[part.state] ?? "running"}</small>
      </summary>
      <pre>{JSON.stringify(part.input, null, 2)}</pre>
      <pre>{part.errorText ?? JSON.stringify(part.output, null, 2)}</pre>
      {isAsking && decide && (
        <footer>
          <button type="button" className="primary" onClick={() => decide(part.approval.id, true)}>
            Approve
          </button>
          <button type="button" onClick={() => decide(part.approval.id, false)}>
            Deny
          </button>
        </footer>
      )}
    </details>
  );
}
