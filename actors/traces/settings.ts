// Reads and checks the standard `OTEL_*` variables that turn tracing on and configure it.
import { maxTimeoutMs } from "../../protocol/async/deadlines.ts";
import { LogosError } from "../../protocol/errors.ts";

type Variables = Record<string, string | undefined>;

/** The exporter reads the headers, the timeout, the compression and the certificates for itself. */
export interface TraceSettings {
  url: string;
  protocol: (typeof protocols)[number];
  /** The share of traces that are kept. */
  ratio: number;
  delayMs: number;
}

const protocols = ["http/protobuf", "http/json"] as const;
const defaultDelayMs = 1000;
const header = /^\s*[\w!#$&'*+.^`|~-]+\s*=\s*(?:[ -$&-~]|%[2-7][\da-f])+$/i;

/** Whether someone has asked for traces, even if in a way that cannot be met. */
export function wantsTraces(env: Variables): boolean {
  const exporter = wordIn(env, "OTEL_TRACES_EXPORTER");
  if (wordIn(env, "OTEL_SDK_DISABLED") === "true" || exporter === "none") return false;
  return !!(exporter || env[nameOf(env, "ENDPOINT")]?.trim());
}

/** An error names the variable and never its value, which may be a secret. */
export function readTraceSettings(env: Variables): TraceSettings {
  const exporters = wordIn(env, "OTEL_TRACES_EXPORTER") || "otlp";
  if (!exporters.split(/\s*,\s*/).includes("otlp"))
    refuse("OTEL_TRACES_EXPORTER", 'must be "otlp" or "none"');
  for (const name of ["OTEL_EXPORTER_OTLP_HEADERS", "OTEL_EXPORTER_OTLP_TRACES_HEADERS"]) {
    if (env[name]?.split(",").some((pair) => pair.trim() && !header.test(pair)))
      refuse(name, "must be name=value pairs in ASCII, with commas between them");
  }
  numberIn(env, nameOf(env, "TIMEOUT"), 1, maxTimeoutMs);
  const delayMs = numberIn(env, "OTEL_BSP_SCHEDULE_DELAY", 0, maxTimeoutMs) ?? defaultDelayMs;
  return { url: urlIn(env), protocol: protocolIn(env), ratio: ratioIn(env), delayMs };
}

function urlIn(env: Variables): string {
  const name = nameOf(env, "ENDPOINT");
  const given = env[name]?.trim() ?? "";
  if (!/^https?:\/\//i.test(given) || !URL.canParse(given))
    refuse(name, "must be a collector's URL, beginning with http:// or https://");
  const url = new URL(given);
  if (!name.includes("TRACES")) url.pathname = url.pathname.replace(/\/?$/, "/v1/traces");
  return url.href;
}

function protocolIn(env: Variables): TraceSettings["protocol"] {
  const name = nameOf(env, "PROTOCOL");
  const given = wordIn(env, name) || protocols[0];
  const advice = given === "grpc" ? ". A collector usually takes those on port 4318" : "";
  return (
    protocols.find((each) => each === given) ??
    refuse(name, `must be ${protocols.join(" or ")}${advice}`)
  );
}

/**
 * Reads the sampling ratio. Every trace begins in Logos, so a parent-based sampler acts as its
 * root.
 */
function ratioIn(env: Variables): number {
  const name = "OTEL_TRACES_SAMPLER";
  const sampler = wordIn(env, name).replace(/^parentbased_/, "") || "always_on";
  if (sampler === "always_on") return 1;
  if (sampler === "always_off") return 0;
  if (sampler === "traceidratio") return numberIn(env, `${name}_ARG`, 0, 1) ?? 1;
  return refuse(name, "must be always_on, always_off or traceidratio, or its parentbased_ form");
}

/** Names the variable for a setting. The one for traces overrides the one for every signal. */
function nameOf(env: Variables, setting: string): string {
  const own = `OTEL_EXPORTER_OTLP_TRACES_${setting}`;
  return env[own]?.trim() ? own : `OTEL_EXPORTER_OTLP_${setting}`;
}

function wordIn(env: Variables, name: string): string {
  return env[name]?.trim().toLowerCase() ?? "";
}

function numberIn(env: Variables, name: string, least: number, most: number): number | undefined {
  if (!wordIn(env, name)) return undefined;
  const value = Number(env[name]);
  if (value >= least && value <= most) return value;
  return refuse(name, `must be a number from ${least} to ${most}`);
}

function refuse(name: string, rule: string): never {
  throw new LogosError("bad_config", `${name} ${rule}.`);
}
