// The files of a prompt. Each is fetched and then shown from a blob, so that the token is in no address
// that a PDF could read, or that the browser would store with a download.
import { type ReactNode, useEffect, useState } from "react";
import type { FileInfo } from "../../../../store/session/conversation/files.ts";
import { ActionButton } from "../parts/buttons.tsx";
import { sizeText } from "../parts/format.ts";
import { Scrollable } from "../parts/scrollable.tsx";

type Place = { session: string; seq: number };

/** How long a new tab or a download has to read its blob. */
const blobLifeMs = 60_000;

export function Files({ files, ...place }: Place & { files: FileInfo[] }): ReactNode {
  return (
    <ul className="files" aria-label="Files">
      {[...files.entries()].map(([nth, file]) => (
        <PromptFile key={nth} file={file} address={addressOf(place, file)} />
      ))}
    </ul>
  );
}

function PromptFile({ file, address }: { file: FileInfo; address: string }): ReactNode {
  const { name, mediaType, size } = file;
  const [text, setText] = useState<string>();
  const follow = async (how: { download: string } | { target: string }): Promise<void> => {
    const href = URL.createObjectURL(await fetchFile(address));
    Object.assign(document.createElement("a"), { href, ...how }).click();
    setTimeout(() => URL.revokeObjectURL(href), blobLifeMs);
  };
  const view = async (): Promise<void> =>
    mediaType === "text/plain"
      ? setText(text === undefined ? await (await fetchFile(address)).text() : undefined)
      : follow({ target: "_blank" });
  return (
    <li>
      {mediaType.startsWith("image/") && <Picture address={address} name={name} />}
      <bdi className="name">{name}</bdi>
      <span className="facts">
        <span>
          {mediaType}, {sizeText(size)}
        </span>
        <ActionButton className="inline" run={view}>
          {text === undefined ? "View" : "Hide"}
        </ActionButton>
        <ActionButton className="inline" run={() => follow({ download: name })}>
          Download
        </ActionButton>
      </span>
      {text !== undefined && (
        <Scrollable className="file-text" label={name}>
          <pre>{text}</pre>
        </Scrollable>
      )}
    </li>
  );
}

function Picture({ address, name }: { address: string; name: string }): ReactNode {
  const [{ source, error }, show] = useState<{ source?: string; error?: string }>({});
  useEffect(() => {
    const fetching = new AbortController();
    const { signal } = fetching;
    fetchFile(address, signal).then(
      (blob) => {
        if (signal.aborted) return;
        const source = URL.createObjectURL(blob);
        signal.addEventListener("abort", () => URL.revokeObjectURL(source));
        show({ source });
      },
      (failure: Error) => signal.aborted || show({ error: failure.message }),
    );
    return () => fetching.abort();
  }, [address]);
  const fail = (): void => show({ error: "This image cannot be shown." });
  return (
    <div className="picture quiet">
      {source ? <img src={source} alt={name} onError={fail} /> : error}
    </div>
  );
}

function addressOf({ session, seq }: Place, { id }: FileInfo): string {
  return `file${location.search || "?"}&${new URLSearchParams({ session, seq: String(seq), id })}`;
}

/** The blob has the type that the inspector gave, which is never one that runs scripts. */
async function fetchFile(address: string, signal?: AbortSignal): Promise<Blob> {
  const response = await fetch(address, { signal });
  if (!response.ok) {
    const problem = await response.json().catch(() => undefined);
    throw new Error(problem?.detail ?? `The server answered ${response.status}.`);
  }
  return response.blob();
}
