import type { Message } from "../../protocol/messages.ts";
import type { MachineChannels } from "../../protocol/nats/machine-channels.ts";
import { Frame, maxFrameBytes } from "../../protocol/wire/frame.ts";
import type { Link } from "../../protocol/wire/link.ts";

/** The part of `Link` that the router uses. */
export type PeerLink = Omit<Link, "closed" | "listen">;

const nothing = (): void => {};

/** The way to a node on another machine. Its own router looks after its connection. */
export function remoteLink(lanes: MachineChannels, machine: string): PeerLink {
  const forward = (frame: Frame): boolean => {
    const bytes = frame.bytes("msgpack");
    if (bytes.length > maxFrameBytes) return false;
    if (frame.message.type !== "progress" || !lanes.crowded) lanes.send(machine, bytes);
    return true;
  };
  return {
    get congested() {
      return lanes.crowded;
    },
    full: false,
    forward,
    enqueue: forward,
    send: (message: Message) => forward(new Frame(message)),
    whenUncongested: (act) => lanes.whenRoom(act),
    flush: nothing,
    countDropped: nothing,
    skip: nothing,
    pause: nothing,
    resume: nothing,
    refuse: nothing,
    destroy: nothing,
    close: async () => {},
  };
}
