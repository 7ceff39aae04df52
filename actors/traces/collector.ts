// Sends spans to an OTLP collector. This is the only file that loads OpenTelemetry, and the feed
// imports it late so that it does not slow the observer's start.
import { DiagLogLevel, diag, ROOT_CONTEXT, SpanKind, SpanStatusCode } from "@opentelemetry/api";
import { ExportResultCode, millisToHrTime } from "@opentelemetry/core";
import {
  defaultResource,
  detectResources,
  envDetector,
  type Resource,
  resourceFromAttributes,
} from "@opentelemetry/resources";
import {
  type ReadableSpan,
  SamplingDecision,
  type SpanExporter,
  TraceIdRatioBasedSampler,
} from "@opentelemetry/sdk-trace";
import { messageOf, systemCode } from "../../protocol/errors.ts";
import type { TraceSettings } from "./settings.ts";
import type { Attributes, EndedSpan } from "./span.ts";

/** Rejects if the spans are worth sending again. */
type SendSpans = (spans: EndedSpan[]) => Promise<void>;

/** A model can make up a tool's name, and a call's id, of any length. */
const maxTextChars = 256;
/** These statuses blame the spans, so sending them again would block all the rest. */
const finalStatuses = ["400", "413"];
const kinds = { internal: SpanKind.INTERNAL, client: SpanKind.CLIENT };
const scope = { name: "logos-harness" };

export async function openCollector({ url, protocol, ratio }: TraceSettings): Promise<SendSpans> {
  // The SDK reports an ignored variable or rejected spans only through its logger.
  const warn = (...words: unknown[]): void =>
    console.error(words.filter((word) => typeof word === "string").join(" "));
  diag.setLogger({ error: warn, warn, info() {}, debug() {}, verbose() {} }, DiagLogLevel.WARN);
  const { OTLPTraceExporter } = await (protocol === "http/json"
    ? import("@opentelemetry/exporter-trace-otlp-http")
    : import("@opentelemetry/exporter-trace-otlp-proto"));
  const exporter = new OTLPTraceExporter({ url });
  const sampler = new TraceIdRatioBasedSampler(ratio);
  const resource = defaultResource()
    .merge(resourceFromAttributes({ "service.name": "logos" }))
    .merge(detectResources({ detectors: [envDetector] }));
  const isSampled = ({ traceId }: EndedSpan): boolean =>
    sampler.shouldSample(ROOT_CONTEXT, traceId).decision === SamplingDecision.RECORD_AND_SAMPLED;
  return async (spans) => {
    const sampled = spans.filter(isSampled).map((span) => readable(span, resource));
    if (sampled.length > 0) await send(exporter, sampled);
  };
}

function send(exporter: SpanExporter, spans: ReadableSpan[]): Promise<void> {
  return new Promise((resolve, reject) =>
    exporter.export(spans, ({ code, error }) => {
      if (code === ExportResultCode.SUCCESS) return resolve();
      const status = systemCode(error);
      const why = /^\d+$/.test(status) ? `HTTP ${status}` : messageOf(error);
      if (!finalStatuses.includes(status)) return reject(new Error(why));
      console.error(`The collector refused ${spans.length} spans with ${why}. They are dropped.`);
      resolve();
    }),
  );
}

function readable(span: EndedSpan, resource: Resource): ReadableSpan {
  const { traceId, spanId, parentId, start, end, attributes } = span;
  const contextOf = (id: string) => ({ traceId, spanId: id, traceFlags: 1 });
  return {
    name: clip(span.name),
    kind: kinds[span.kind],
    spanContext: () => contextOf(spanId),
    parentSpanContext: parentId === undefined ? undefined : contextOf(parentId),
    startTime: millisToHrTime(start),
    endTime: millisToHrTime(end),
    duration: millisToHrTime(end - start),
    ended: true,
    status: { code: attributes["error.type"] ? SpanStatusCode.ERROR : SpanStatusCode.UNSET },
    attributes: present(attributes),
    events: span.events.map(({ name, at, attributes }) => ({
      name,
      time: millisToHrTime(at),
      attributes,
    })),
    links: [],
    resource,
    instrumentationScope: scope,
    droppedAttributesCount: 0,
    droppedEventsCount: span.droppedEvents,
    droppedLinksCount: 0,
  };
}

function present(attributes: Attributes): Attributes {
  return Object.fromEntries(
    Object.entries(attributes)
      .filter(([, value]) => value !== undefined)
      .map(([name, value]) => [name, typeof value === "string" ? clip(value) : value]),
  );
}

function clip(text: string): string {
  return text.slice(0, maxTextChars).toWellFormed();
}
