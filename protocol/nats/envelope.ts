import { isObject } from "../json.ts";

// What Logos puts in a NATS message: a line of JSON, which is its heading, and then any bytes.

export function encodeEnvelope(heading: object, body: Buffer = Buffer.alloc(0)): Buffer {
  return Buffer.concat([Buffer.from(`${JSON.stringify(heading)}\n`), body]);
}

/** Undefined unless it has such a heading, since anyone with the account can publish anywhere. */
export function decodeEnvelope<Heading>(
  data: Uint8Array,
  fits: (heading: Record<string, unknown>) => boolean,
): { heading: Heading; body: Buffer } | undefined {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.byteLength);
  const end = bytes.indexOf("\n");
  let heading: unknown;
  try {
    heading = JSON.parse(bytes.toString("utf8", 0, end));
  } catch {
    return undefined;
  }
  if (!isObject(heading) || !fits(heading)) return undefined;
  return { heading: heading as Heading, body: bytes.subarray(end + 1) };
}

/** There is always one, even of nothing. */
export function splitIntoPieces(body: Buffer, pieceBytes: number): Buffer[] {
  const count = Math.max(1, Math.ceil(body.length / pieceBytes));
  return Array.from({ length: count }, (_, n) =>
    body.subarray(n * pieceBytes, (n + 1) * pieceBytes),
  );
}
