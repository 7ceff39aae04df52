// Sends server-sent events. The next event is made only once the reader has taken the last, so a slow
// reader costs no more memory than a fast one.

export interface EventStreamOptions {
  /** Yields the text of each event. It must end soon after `signal` aborts. */
  events(signal: AbortSignal): AsyncGenerator<string, void>;
  /** Returns the last event of a stream that has failed, so that no client takes its end for success. */
  onError(error: unknown): string;
  /** Called once, when the stream has ended for any reason. */
  onClose(): void;
  /** Aborting this ends the stream. If the reader is still there, it is sent the reason as an error. */
  stop: AbortController;
  headers?: Record<string, string>;
}

/** Proxies close a connection that has been silent for about a minute. */
const heartbeatMs = 15_000;
const encoder = new TextEncoder();
const heartbeat = encoder.encode(":\n\n");

/** JSON has no line break in it, so no text in `data` can begin another field or event. */
export function serverEvent(
  data: unknown,
  { id, name }: { id?: number; name?: string } = {},
): string {
  return `${name ? `event: ${name}\n` : ""}${id === undefined ? "" : `id: ${id}\n`}data: ${JSON.stringify(data)}\n\n`;
}

export function eventStream({
  events,
  onError,
  onClose,
  stop,
  headers,
}: EventStreamOptions): Response {
  const { signal } = stop;
  const source = events(signal);
  let timer: NodeJS.Timeout | undefined;
  let isOpen = true;
  const close = (): void => {
    if (!isOpen) return;
    isOpen = false;
    clearInterval(timer);
    stop.abort();
    source.return().catch(() => {});
    onClose();
  };
  const fail = (controller: ReadableStreamDefaultController, error: unknown): void => {
    if (!isOpen) return;
    controller.enqueue(encoder.encode(onError(error)));
    controller.close();
    close();
  };
  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      // The first bytes make the server send the headers.
      controller.enqueue(heartbeat);
      timer = setInterval(
        () => controller.desiredSize === 1 && controller.enqueue(heartbeat),
        heartbeatMs,
      ).unref();
      if (signal.aborted) fail(controller, signal.reason);
      else signal.addEventListener("abort", () => fail(controller, signal.reason));
    },
    async pull(controller) {
      try {
        const next = await source.next();
        if (!isOpen) return;
        if (!next.done) return controller.enqueue(encoder.encode(next.value));
        controller.close();
        close();
      } catch (error) {
        fail(controller, error);
      }
    },
    cancel: close,
  });
  return new Response(body, {
    headers: {
      "content-type": "text/event-stream",
      // Without these, nginx and compressing middleware would hold events back.
      "cache-control": "no-store, no-transform",
      "x-accel-buffering": "no",
      ...headers,
    },
  });
}
