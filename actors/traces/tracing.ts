// The feed of spans, which the observer exports if the `OTEL_` variables ask for traces.
import type { ExportDeps, Feed } from "../exports/feed.ts";
import { type Export, openExport } from "../exports/open-export.ts";
import type { ModelAddresses } from "./conventions.ts";
import { readTraceSettings } from "./settings.ts";
import type { EndedSpan } from "./span.ts";

export interface TraceOptions {
  models: ModelAddresses;
}

export function openTracing(
  options: TraceOptions | undefined,
  env: NodeJS.ProcessEnv,
  deps: ExportDeps,
): Promise<Export> {
  return openExport(
    "traces",
    deps,
    options && ((since) => spanFeed({ ...options, since }, env, deps)),
  );
}

async function spanFeed(
  context: TraceOptions & { since: number },
  env: NodeJS.ProcessEnv,
  { transcript, writer }: ExportDeps,
): Promise<Feed<EndedSpan>> {
  const settings = readTraceSettings(env);
  const { SpanReader } = await import("./span-reader.ts");
  const reader = new SpanReader(transcript, writer, context);
  return {
    noun: "spans",
    url: settings.url,
    maxItems: 512,
    maxSources: 256,
    delayMs: settings.delayMs,
    read: (session, maxSpans) => reader.read(session, maxSpans),
    async connect() {
      const send = await (await import("./collector.ts")).openCollector(settings);
      return (spansBySession) => {
        const sent = send(spansBySession.flat());
        return spansBySession.map(() => sent);
      };
    },
  };
}
