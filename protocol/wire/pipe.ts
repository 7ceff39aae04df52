import type { Socket } from "node:net";
import type WebSocket from "ws";
import { maxFrameBytes, type WireEncoding } from "./frame.ts";
import { LineSplitter } from "./lines.ts";

/** How frames are delimited on a socket: as WebSocket messages, or as lines. */
export interface Pipe {
  readonly socket: Socket;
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
  const lines = new LineSplitter(maxFrameBytes);
  return {
    socket,
    read: (onFrame, onBroken) =>
      socket.on("data", (chunk: Buffer) => {
        if (!lines.push(chunk, (line) => onFrame(line, "json"))) onBroken();
      }),
    onClose: (listener) => socket.once("close", listener),
    write(bytes) {
      socket.write(bytes);
      socket.write("\n");
    },
    pause: () => socket.pause(),
    resume: () => socket.resume(),
    end: () => socket.end(),
  };
}
