import type { Socket } from "node:net";
import type WebSocket from "ws";
import { maxFrameBytes, type WireEncoding } from "./frame.ts";
import { LengthSplitter, lengthBytes } from "./length-splitter.ts";
import { LineSplitter } from "./lines.ts";

/** A frame up to this size is copied behind its length, which is cheaper than a second write. */
const maxCopiedBytes = 4000;

/** How frames are delimited on a socket: as WebSocket messages, as lines, or by their lengths. */
export interface Pipe {
  readonly socket: Socket;
  /** Set if the pipe carries only one encoding. */
  readonly encoding?: WireEncoding;
  /**
   * Starts reading. `onBroken` is called when no more frames can be found, as after one that is too
   * large.
   */
  read(onFrame: (bytes: Buffer, encoding: WireEncoding) => void, onBroken: () => void): void;
  /** Fires once every frame that arrived has been read. */
  onClose(listener: () => void): void;
  write(bytes: Buffer, encoding: WireEncoding): void;
  pause(): void;
  resume(): void;
  end(): void;
}

export function webSocketPipe(webSocket: WebSocket, socket: Socket): Pipe {
  return {
    socket,
    read(onFrame, onBroken) {
      webSocket.on("message", (bytes: Buffer, binary) =>
        onFrame(bytes, binary ? "msgpack" : "json"),
      );
      // By now `ws` has sent a close frame with the reason.
      webSocket.on("error", onBroken);
    },
    onClose: (listener) => webSocket.once("close", listener),
    write: (bytes, encoding) => webSocket.send(bytes, { binary: encoding === "msgpack" }),
    pause: () => webSocket.pause(),
    resume: () => webSocket.resume(),
    end: () => webSocket.close(),
  };
}

export function linePipe(socket: Socket): Pipe {
  return streamPipe(socket, new LineSplitter(maxFrameBytes), "json", (bytes) => {
    socket.write(bytes);
    socket.write("\n");
  });
}

/** Carries MessagePack, with each frame's length ahead of it. */
export function lengthPipe(socket: Socket): Pipe {
  return streamPipe(socket, new LengthSplitter(maxFrameBytes), "msgpack", (bytes) => {
    const isCopied = bytes.length <= maxCopiedBytes;
    const start = Buffer.allocUnsafe(lengthBytes + (isCopied ? bytes.length : 0));
    start.writeUInt32BE(bytes.length);
    if (isCopied) start.set(bytes, lengthBytes);
    socket.write(start);
    if (!isCopied) socket.write(bytes);
  });
}

function streamPipe(
  socket: Socket,
  splitter: LineSplitter | LengthSplitter,
  encoding: WireEncoding,
  write: Pipe["write"],
): Pipe {
  return {
    socket,
    encoding,
    read(onFrame, onBroken) {
      const deliver = (frame: Buffer): void => onFrame(frame, encoding);
      socket.on("data", (chunk: Buffer) => {
        if (!splitter.push(chunk, deliver)) onBroken();
      });
    },
    onClose: (listener) => socket.once("close", listener),
    write,
    pause: () => socket.pause(),
    resume: () => socket.resume(),
    end: () => socket.end(),
  };
}
