import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { expect, onTestFinished } from "vitest";

const plain = ({ arrayValue, intValue, ...other }) =>
  arrayValue?.values.map(plain) ?? (intValue === undefined ? Object.values(other)[0] : +intValue);
const byKey = (list) => Object.fromEntries(list.map(({ key, value }) => [key, plain(value)]));

export function spansIn({ body }) {
  return JSON.parse(body).resourceSpans.flatMap(({ resource, scopeSpans }) =>
    scopeSpans
      .flatMap(({ spans }) => spans)
      .map((span) => ({ ...span, ...byKey(span.attributes), ...byKey(resource.attributes) })),
  );
}

/** Starts an OTLP collector on loopback that answers with `status`, or never if that is 0. */
export async function startCollector() {
  // These would win over a project's `.env`. Vitest sets two of them again for each file.
  for (const name of Object.keys(process.env))
    if (name.startsWith("OTEL_")) delete process.env[name];
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => {});
    const { status } = collector;
    if (body) collector.requests.push({ url: request.url, headers: request.headers, body, status });
    if (status) response.writeHead(status).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  const url = `http://127.0.0.1:${server.address().port}`;
  const collector = {
    url,
    status: 200,
    requests: [],
    spans: () => collector.requests.filter(({ status }) => status === 200).flatMap(spansIn),
    files: () => ({
      ".env": `OTEL_EXPORTER_OTLP_ENDPOINT=${url}
        OTEL_EXPORTER_OTLP_PROTOCOL=http/json
        OTEL_EXPORTER_OTLP_TIMEOUT=3600000
        OTEL_BSP_SCHEDULE_DELAY=10`,
    }),
  };
  return collector;
}

/** Returns a line for each distinct span, indented under its parent. A missing parent fails the test. */
export function spanTree(all) {
  const spans = [...new Map(all.map((span) => [span.spanId, span])).values()];
  const under = (parent, indent) =>
    spans
      .filter(({ parentSpanId }) => parentSpanId === parent?.spanId)
      .filter(({ traceId }) => traceId === (parent?.traceId ?? traceId))
      .sort((a, b) => a["logos.seq"] - b["logos.seq"])
      .flatMap((span) => [
        [indent + span.name, span["error.type"] ?? []].flat().join(": "),
        ...under(span, `${indent}  `),
      ]);
  const lines = under(undefined, "");
  expect(lines).toHaveLength(spans.length);
  return lines;
}
