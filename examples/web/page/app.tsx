import { type Chat, useChat } from "@ai-sdk/react";
import { convertFileListToFileUIParts, type FileUIPart, isToolUIPart } from "ai";
import { RequestError } from "logos-harness/client";
import { type SubmitEvent, useEffect, useState } from "react";
import { createRoot } from "react-dom/client";
import { cancelTurn, isDisconnect, listFiles, type Message, openChat } from "./chat.ts";
import { Part } from "./part.tsx";

const hints = {
  "Tell me a story": "Reload in mid-reply, or kill the server and start it again.",
  "Write a poem": "It writes a file. Regenerate takes the file back.",
  "Mail Ann that I am late": "It asks you first. Once sent, it cannot be regenerated.",
};

/** What is in the form. With `messageId`, it replaces that message. */
type Draft = { text: string; files: FileUIPart[]; messageId?: string };
const emptyDraft: Draft = { text: "", files: [] };

function App({ chat }: { chat: Chat<Message> }) {
  const { messages, status, error, sendMessage, regenerate, addToolApprovalResponse } = useChat({
    chat,
  });
  const [draft, setDraft] = useState(emptyDraft);
  // Nothing is sent until the resume has ended, or two streams could write one message.
  const [resumed, setResumed] = useState<Chat<Message>>();
  useEffect(() => void chat.resumeStream().then(() => setResumed(chat)), [chat]);
  const calls = messages.flatMap(({ parts }) => parts.filter(isToolUIPart));
  const isRunning = status === "submitted" || status === "streaming";
  const maySend = resumed === chat && !isRunning && !isDisconnect(error);
  const isIdle = maySend && !calls.some(({ state }) => state === "approval-requested");

  async function send(event: SubmitEvent) {
    event.preventDefault();
    setDraft(emptyDraft);
    await sendMessage(draft);
    if (chat.error instanceof RequestError) setDraft(draft);
  }

  async function decide(id: string, approved: boolean) {
    await addToolApprovalResponse({ id, approved });
    await sendMessage();
  }

  function edit({ id, parts }: Message) {
    const text = parts.map((part) => (part.type === "text" ? part.text : "")).join("");
    setDraft({ messageId: id, text, files: parts.filter((part) => part.type === "file") });
  }

  async function attach(input: HTMLInputElement) {
    const files = await convertFileListToFileUIParts(input.files ?? undefined);
    input.value = "";
    setDraft((now) => ({ ...now, files: [...now.files, ...files] }));
  }

  return (
    <>
      <header>
        <h1>Logos</h1>
        <a href="/">New chat</a>
      </header>
      <Workspace version={`${status} ${calls.map(({ state }) => state)}`} />
      <main>
        <div>
          {messages.map((message) => (
            <article key={message.id} className={message.role}>
              {message.parts.map((part, index) => (
                <Part key={index} part={part} decide={maySend ? decide : undefined} />
              ))}
              {message.metadata?.error && <small>{message.metadata.error.message}</small>}
              {message.role === "user" ? (
                <button type="button" disabled={!isIdle} onClick={() => edit(message)}>
                  Edit
                </button>
              ) : (
                <button
                  type="button"
                  disabled={!isIdle}
                  onClick={() => regenerate({ messageId: message.id })}
                >
                  Regenerate
                </button>
              )}
            </article>
          ))}
          {error && <Problem error={error} />}
          {isIdle && (
            <nav>
              {Object.entries(hints).map(([text, hint]) => (
                <button key={text} type="button" onClick={() => sendMessage({ text })}>
                  {text} {messages.length === 0 && <small>{hint}</small>}
                </button>
              ))}
            </nav>
          )}
        </div>
      </main>
      <form onSubmit={send}>
        {(draft.messageId || draft.files.length > 0) && (
          <small>
            {draft.messageId && "Sending this takes back the old message, and all after it. "}
            {draft.files.map(({ filename }) => filename).join(", ")}{" "}
            <button type="button" onClick={() => setDraft(emptyDraft)}>
              Clear
            </button>
          </small>
        )}
        <label>
          Attach
          <input type="file" multiple onChange={({ target }) => attach(target)} />
        </label>
        <input
          aria-label="Prompt"
          placeholder="Write a message"
          required
          value={draft.text}
          onChange={({ target }) => setDraft({ ...draft, text: target.value })}
        />
        {isRunning && (
          <button type="button" className="primary" onClick={() => cancelTurn().catch(alert)}>
            Stop
          </button>
        )}
        <button type="submit" className="primary" hidden={isRunning} disabled={!isIdle}>
          Send
        </button>
      </form>
    </>
  );
}

/** Lists the agent's files, and lists them again whenever `version` changes. */
function Workspace({ version }: { version: string }) {
  const [files, setFiles] = useState<string[]>([]);
  useEffect(() => {
    let isLatest = true;
    listFiles().then((names) => isLatest && setFiles(names));
    return () => {
      isLatest = false;
    };
  }, [version]);
  return (
    <aside>
      <small>workspace/</small>
      {files.map((name) => (
        <code key={name}>{name}</code>
      ))}
    </aside>
  );
}

/** A refused regenerate or edit comes with the calls that cannot be taken back. */
function Problem({ error }: { error: Error }) {
  const { left = [], conflicts = [] } = error instanceof RequestError ? error.problem : {};
  return (
    <div role="alert">
      {isDisconnect(error)
        ? "The server is away. The reply goes on when it is back."
        : error.message}
      {[...left, ...conflicts].map(({ seq, tool, detail, reason }) => (
        <small key={seq}>
          <code>
            {tool} {detail}
          </code>{" "}
          {reason}
        </small>
      ))}
    </div>
  );
}

const root = createRoot(document.getElementById("app") as HTMLElement);
openChat((chat) => root.render(<App chat={chat} />)).catch((error) =>
  root.render(<Problem error={error} />),
);
