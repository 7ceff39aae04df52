// What both chat protocols do with a user's new message before it becomes a prompt.
import type { PromptPart, Session } from "../../api/types.ts";
import { promptOfParts } from "../../client/prompt-parts.ts";
import type { Principal } from "../../http/auth/authenticator.ts";
import { Refusal } from "../../http/problem.ts";
import { rewindFor } from "../sessions/rewind.ts";
import type { Exchange } from "./conversation.ts";

/** The server never fetches an address, or a caller could make it read from inside its network. */
export function filePart(url: string, name: string | undefined): PromptPart {
  if (/^data:[^,]*;base64,/.test(url)) return { type: "file", data: url, name: name || undefined };
  throw new Refusal(
    "bad_usage",
    "A file must be sent as a data URL in base64. The server fetches no address.",
  );
}

/** Takes back an exchange and all that followed it, so that `replacement` can be sent in its place. */
export async function takeBack(
  principal: Principal,
  session: Session,
  exchange: Exchange,
  replacement: PromptPart[],
): Promise<void> {
  if (exchange.kind !== "prompt")
    throw new Refusal(
      "conflict",
      "That message did not begin a turn, so it cannot be taken back by itself.",
    );
  // A replacement that would be refused must not cost the user the message that it replaces.
  await promptOfParts(replacement);
  // With the key, a request that is sent twice at once rewinds once.
  await rewindFor(principal, session, { before: exchange.seq, key: `exchange ${exchange.seq}` });
}
