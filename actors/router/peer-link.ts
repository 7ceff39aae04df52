import type { Message } from "../../protocol/messages.ts";
import type { MachineChannels } from "../../protocol/nats/machine-channels.ts";
import { Frame, maxFrameBytes } from "../../protocol/wire/frame.ts";
import type { Link } from "../../protocol/wire/link.ts";

/** The part of `Link` that the router uses. */
export type PeerLink = Omit<Link, "closed" | "listen">;

const noop = (): void => {};

/**
 * Returns a link to a node on another machine. That machine's router manages the node's connection,
 * so the methods that control a connection do nothing here.
 */
export function remoteLink(channels: MachineChannels, machine: string): PeerLink {
  const forward = (frame: Frame): boolean => {
    const bytes = frame.bytes("msgpack");
    if (bytes.length > maxFrameBytes) return false;
    if (frame.message.type !== "progress" || !channels.congested) channels.send(machine, bytes);
    return true;
  };
  return {
    get congested() {
      return channels.congested;
    },
    full: false,
    forward,

    send: (message: Message) => forward(new Frame(message)),
    whenUncongested: (listener) => channels.whenUncongested(listener),

    countDropped: noop,
    skip: noop,
    pause: noop,
    resume: noop,
    refuse: noop,
    destroy: noop,
    close: async () => {},
  };
}
